package tables

import (
	"sync"
	"sync/atomic"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/partialfib"
)

// MaxSessions is how many sessions one node can hold. Only address space is set aside for them; memory follows use.
const MaxSessions = 1 << 25

// Tables is one node's forwarding state for sessions. Its methods are safe for concurrent use.
//
// Each session has an index, which is the Meter field of its FIB entries, and selects its meters (a policer and
// counters for each direction) and its program (its compiled PDRs).
type Tables struct {
	// Hasher turns a key (a TEID or a UE's address) into the hash by which both the GPT and the FIB are looked up.
	Hasher keyhash.Hasher
	// GPT, the global partition table, maps every key of the cluster to a slot: a group of sessions that fail over
	// together.
	GPT gpt.Table
	// FIB maps the keys of this node's sessions to their entries. Other packages may only read it.
	FIB      *partialfib.Table[session.Entry]
	programs programArray
	usage    *usageTable
	// Buffers keeps track of the packets that wait for idle UEs.
	Buffers Buffers
	// routeLengths has, by IP family, a bit for each prefix length that some framed route has ever had.
	routeLengths [2]atomic.Uint64

	mutex    sync.Mutex // guards the fields below, and serialises all changes of the FIB and the programs
	sessions sessionTable
	bySlot   [failover.MaxSlots]int // the number of sessions, without those that have moved away
	marks    uint32                 // the number of calls of Mark
	moved    []movedSession         // the sessions that have moved away, oldest first
	// displaced keeps an entry whose key another session took. The parts of the cluster's session store send their
	// updates independently, so a key's old and new session may arrive in either order. The key ends up with whichever
	// of them is not removed.
	displaced map[keyhash.Hash]session.Entry
	// flushing keeps, by session ID, the FIB entries that are withheld until the session's buffered packets have left.
	flushing map[uint64][]session.Match
	tunnels  tunnelIndex
	decoder  session.Decoder
	compiler session.Compiler
}

// New returns tables with the given GPT and no sessions.
func New(hasher keyhash.Hasher, table gpt.Table) (*Tables, error) {
	fib, err := partialfib.New[session.Entry](0)
	if err != nil {
		return nil, err
	}
	return &Tables{
		Hasher:    hasher,
		GPT:       table,
		FIB:       fib,
		usage:     newUsageTable(),
		tunnels:   newTunnelIndex(),
		Buffers:   Buffers{changed: make(chan *Buffer, maxChanged)},
		sessions:  newSessionTable(),
		displaced: map[keyhash.Hash]session.Entry{},
		flushing:  map[uint64][]session.Match{},
	}, nil
}

// Meters returns all meters, by direction and session index. Its fixed size spares the fast path its bounds checks.
func (t *Tables) Meters() *[2][MaxSessions]Meter {
	return (*[2][MaxSessions]Meter)(t.usage.meters.Items)
}

// Meter returns the meter that polices and counts one direction of a session.
func (t *Tables) Meter(direction session.Direction, index uint32) *Meter {
	return t.usage.meter(direction, index)
}

// PolicedMeter returns the meter that counts the packets of a PFCP session that were dropped for exceeding a bit rate.
func (t *Tables) PolicedMeter(direction session.Direction, index uint32) *Meter {
	return t.usage.meter(policedRow+direction, index)
}

// Program returns a session's current program. It is nil for an API session, and for an index that is not in use.
func (t *Tables) Program(index uint32) *Program { return t.programs.get(index) }

// RouteLengths returns a bitmap of the prefix lengths at which the FIB may have framed routes of an IP family.
func (t *Tables) RouteLengths(family inet.Family) uint64 { return t.routeLengths[family].Load() }
