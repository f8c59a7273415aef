package tables

import (
	"math/bits"
	"slices"
	"sync/atomic"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
)

// Program is one version of a PFCP session's compiled PDRs, with the token buckets, counters and buffer that they need.
// Every session also has a meter, one bucket and one counter, for each direction; a Program has only what the meters
// cannot provide. Its fields do not change once workers can see it. The next version takes the policers, accounts and
// buffer over.
type Program struct {
	session.Program
	link.Owner
	Index uint32 // the session's index, which selects its meters
	// IdlePeriod changes when buffered packets need a new Downlink Data Report.
	// Discards changes when the SMF asks to drop them (DROBU, TS 29.244 clause 8.2.31).
	IdlePeriod, Discards uint32

	Policers [][2]TokenBucket // by QER and direction, for the bit rates that the meters do not enforce
	accounts []*account       // by account number; nil for those that only the meters count for
	Buffer   *Buffer          // nil unless a rule buffers, or packets are left from a version that did
}

// account holds the packet and byte counters of one usage account, such as a URR's,
// for the rules that cannot count in their session's meters.
type account struct {
	counters [session.CountersPerAccount]atomic.Uint64
	// otherBytes is, by direction, the bytes that were counted before these counters began, or on other nodes.
	otherBytes [2]atomic.Uint64
	// lastCounters is the counters as Tables.collect last read them. The mutex of Tables guards it.
	lastCounters [session.CountersPerAccount]uint64
}

// packetsCounter and bytesCounter return the positions of a direction's two counters within an account.
func packetsCounter(direction session.Direction) session.Direction { return 2 * direction }
func bytesCounter(direction session.Direction) session.Direction   { return 2*direction + 1 }

// totalBytes returns the account's bytes in one direction, on all nodes as far as this node knows.
func (a *account) totalBytes(direction session.Direction) uint64 {
	return a.otherBytes[direction].Load() + a.counters[bytesCounter(direction)].Load()
}

// Count adds one packet to each account in a bitmap of account numbers.
func (p *Program) Count(accounts uint32, direction session.Direction, size int) {
	for i := range session.EachAccount(accounts) {
		p.accounts[i].counters[packetsCounter(direction)].Add(1)
		p.accounts[i].counters[bytesCounter(direction)].Add(uint64(size))
	}
}

// OverQuota reports whether a volume quota that applies to a rule is used up. The packet
// that uses a quota up still passes, so that the counters reach the quota and a report follows.
func (p *Program) OverQuota(rule *session.Rule) bool {
	for _, quota := range p.Quotas {
		if rule.Passed>>quota.Account&1 == 0 {
			continue
		}
		if a := p.accounts[quota.Account]; quota.Limits.Room(a.totalBytes(session.Downlink), a.totalBytes(session.Uplink)) == 0 {
			return true
		}
	}
	return false
}

// programArray holds the programs by session index. Workers read it without a lock. It has two levels, so that only the
// parts in use take memory.
type programArray [MaxSessions / programsPerPart]atomic.Pointer[[programsPerPart]atomic.Pointer[Program]]

const programsPerPart = 4096

func (pa *programArray) get(index uint32) *Program {
	if part := pa[index/programsPerPart].Load(); part != nil {
		return part[index%programsPerPart].Load()
	}
	return nil
}

// set publishes a program to the workers. The caller holds the mutex of Tables.
func (pa *programArray) set(index uint32, p *Program) {
	part := &pa[index/programsPerPart]
	if part.Load() == nil {
		part.Store(new([programsPerPart]atomic.Pointer[Program]))
	}
	part.Load()[index%programsPerPart].Store(p)
}

// setProgram replaces a session's program with the one that t.compiler has just compiled.
func (t *Tables) setProgram(id uint64, index uint32, pfcp *session.PFCPState) {
	p := &Program{
		Program: t.compiler.Program(), Owner: link.Owner{ID: id, SEID: pfcp.Seid, Association: pfcp.Association},
		Index: index, IdlePeriod: pfcp.IdlePeriod, Discards: pfcp.Discards,
	}
	if old := t.programs.get(index); old != nil {
		p.Policers, p.accounts, p.Buffer = old.Policers, slices.Clone(old.accounts), old.Buffer
		t.tunnels.remove(old)
	}
	if len(p.Policers) < p.Buckets {
		p.Policers = make([][2]TokenBucket, p.Buckets)
	}
	unmetered := p.Unmetered()
	p.accounts = append(p.accounts, make([]*account, max(0, bits.Len32(unmetered)-len(p.accounts)))...)
	for i := range session.EachAccount(unmetered) {
		if p.accounts[i] == nil {
			p.accounts[i] = &account{}
		}
	}
	if p.Buffer == nil && p.Buffers() {
		p.Buffer = &Buffer{Index: index}
	}
	for family, lengths := range p.RouteLengths {
		if lengths != 0 {
			t.routeLengths[family].Or(lengths)
		}
	}
	t.tunnels.add(p)
	t.programs.set(index, p)
	t.recheckBuffer(index)
}

// removeProgram takes away a session's program, if it has one. A worker then discards its buffered packets.
func (t *Tables) removeProgram(index uint32) {
	if p := t.programs.get(index); p != nil {
		t.tunnels.remove(p)
		t.programs.set(index, nil)
		t.Buffers.noteChange(p.Buffer)
	}
}
