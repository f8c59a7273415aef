package session

import (
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// Action is what becomes of a packet.
type Action uint8

// The actions of entries and rules.
const (
	Drop     Action = iota
	ToCore          // take it out of its tunnel
	ToAccess        // put it in the tunnel to Peer
)

// The actions of entries only.
const (
	PassOn   Action = ToAccess + 1 + iota // the session has just moved to Slot
	Classify                              // ask the session's program
)

// The actions of rules only.
const (
	Relay Action = Classify + 1 + iota // from its tunnel into the one to Peer
	Buffer
	GateClosed
	OverQuota
)

// Direction is a packet's direction as the subscriber sees it, in a tunnel or not.
type Direction uint8

// The ways.
const (
	Downlink Direction = iota
	Uplink
)

// Entry is everything that the usual packet needs of its session. With its key
// it fills one cache line of the FIB.
type Entry struct {
	Peer inet.Addr
	UE6  uint64 // the /64 that uplink packets may come from, or 0
	UE4  uint32 // the address that uplink packets may come from, or 0
	TEID uint32

	// NanosPerByte is the policer's price of a byte, or 0 for no limit.
	NanosPerByte float32
	// Meter and Slot are for the node that installs the entry to fill.
	Meter uint32
	Slot  uint8

	Action    Action
	Direction Direction
	// QFI marks packets into a tunnel. Out of one, they must have it or none. 0 is none.
	QFI uint8
	// Overhead is the size of the downlink tunnel's headers, in both directions' entries.
	Overhead uint8
	// HasProgram says that the entry speaks for plain IPv4 packets at most, and
	// the session's program for all.
	HasProgram bool
}

// Allows reports whether an uplink packet may have this source address.
func (e *Entry) Allows(source inet.Addr) bool {
	if source.Is4() {
		return source.Uint32() == e.UE4 && e.UE4 != 0
	}
	return source.Hi == e.UE6 && e.UE6 != 0
}

// Match is a key and the entry for its packets.
type Match struct {
	Key   keyhash.Key
	Entry Entry
	// Rule is the ID of the first rule with this key.
	Rule uint32
}
