package sessions

import (
	"strings"
	"sync/atomic"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// ErrFull is the API's error for a session that was not admitted.
var ErrFull = status.Error(codes.ResourceExhausted, "the cluster has as many sessions as its setting max_sessions allows")

// pendingSessions counts the sessions that this node has placed, and that the RIB (the session store) does not show yet.
// Without these counts, concurrent calls would all pick the same slot, or together exceed the limit on sessions.
type pendingSessions struct {
	bySlot   [failover.MaxSlots]atomic.Int64 // new and moving sessions, by the slot that was chosen
	admitted atomic.Int64                    // new sessions only
}

// Placement admits the sessions of one batch of writes, and chooses their slots. A slot is a group of sessions that
// fail over together. Each slot has a home node, so choosing a slot chooses the node that normally handles the session.
// A Placement is for one goroutine.
type Placement struct {
	pending *pendingSessions // shared by all of this node's placements

	// These describe the cluster when the placement began.
	meta        *ribpb.Meta
	serving     failover.NodeSet       // the nodes that take traffic
	stored      [failover.MaxSlots]int // the sessions in each slot
	storedTotal int64

	// These are this placement's part of pending, which End takes back.
	chosen   [failover.MaxSlots]int64
	admitted int64
}

// BeginPlacement starts a Placement. The caller must call End once the sessions are written, or have failed.
func (m *Manager) BeginPlacement() *Placement { return m.newPlacement(m.serving()) }

// newPlacement returns a Placement whose Choose prefers the slots of the nodes in serving.
func (m *Manager) newPlacement(serving failover.NodeSet) *Placement {
	p := &Placement{pending: &m.pending, meta: m.rib.Meta(), serving: serving, stored: m.rib.RecordsBySlot()}
	for slot := range p.meta.Slots {
		p.storedTotal += int64(p.stored[slot])
	}
	return p
}

// End stops counting the placement's sessions as pending.
func (p *Placement) End() {
	for slot := range p.meta.Slots {
		p.pending.bySlot[slot].Add(-p.chosen[slot])
	}
	p.pending.admitted.Add(-p.admitted)
}

// Admit counts one new session, and reports true, unless the stored and pending sessions have reached limit.
func (p *Placement) Admit(limit int) bool {
	pending := p.pending.admitted.Add(1)
	if p.storedTotal+pending > int64(limit) {
		p.pending.admitted.Add(-1)
		return false
	}
	p.admitted++
	return true
}

// Choose returns the least loaded slot of the named node or region, or of the whole cluster if both names are empty.
// For a session that exists, current points to its slot, which is kept if it qualifies. A slot qualifies if it is
// open (takes new sessions) and its home node is available: joined, not marked as failed, and neither draining nor
// leaving. Errors have gRPC codes.
func (p *Placement) Choose(node, region string, current *uint8) (uint8, error) {
	allowed := p.meta.Where(func(m *ribpb.Member) bool {
		return (node == "" || m.Name == node) && (region == "" || m.GetProfile().GetRegion() == region)
	})
	switch {
	case node != "" && p.meta.Named(node) == nil:
		return 0, NoSuchNode(p.meta, node)
	case allowed == 0 && node != "":
		return 0, status.Errorf(codes.InvalidArgument, "node %s is not in region %q", node, region)
	case allowed == 0:
		return 0, status.Errorf(codes.InvalidArgument, "no node is in region %q", region)
	}
	available := allowed & p.meta.Available()
	if current != nil && p.isOpenOn(available, int(*current)) {
		return *current, nil
	}
	// Nodes that take traffic come first. A node that has just died is still available, until it is marked as failed.
	// Its slots are the last resort, and work because each slot's standby node has taken over.
	for _, nodes := range []failover.NodeSet{available & p.serving, available} {
		best := -1
		for slot := range p.meta.Slots {
			if p.isOpenOn(nodes, slot) && (best < 0 || p.load(slot) < p.load(best)) {
				best = slot
			}
		}
		if best >= 0 {
			p.chosen[best]++
			p.pending.bySlot[best].Add(1)
			return uint8(best), nil
		}
	}
	names := strings.Join(p.meta.Names(allowed), ", ")
	return 0, status.Errorf(codes.FailedPrecondition, "%s cannot take sessions now: failed, draining or still joining", names)
}

// isOpenOn reports whether a slot takes new sessions, and has its home on one of the nodes.
func (p *Placement) isOpenOn(nodes failover.NodeSet, slot int) bool {
	return slot < len(p.meta.Slots) && p.meta.Slots[slot].Open && nodes.Has(failover.Node(p.meta.Slots[slot].Home))
}

// load counts a slot's stored and pending sessions.
func (p *Placement) load(slot int) int { return p.stored[slot] + int(p.pending.bySlot[slot].Load()) }

// Admit is [Placement.Admit] for a single session. The session counts towards limit until done is called.
func (m *Manager) Admit(limit int) (done func(), admitted bool) {
	const noNodes failover.NodeSet = 0 // only Choose needs to know which nodes serve
	admitted = m.newPlacement(noNodes).Admit(limit)
	if !admitted {
		return nil, false
	}
	return func() { m.pending.admitted.Add(-1) }, true
}

// Place is [Placement.Choose] for a single session. The session counts towards the slot's load until done is called.
func (m *Manager) Place(node, region string, current *uint8) (slot uint8, done func(), err error) {
	placement := m.BeginPlacement()
	slot, err = placement.Choose(node, region, current)
	if err != nil || placement.chosen[slot] == 0 { // a session that keeps its slot is not pending
		return slot, func() {}, err
	}
	return slot, func() { m.pending.bySlot[slot].Add(-1) }, nil
}

// NoSuchNode returns the API's error for a name that no member has. The error lists the members.
func NoSuchNode(meta *ribpb.Meta, name string) error {
	members := strings.Join(meta.Names(^failover.NodeSet(0)), ", ")
	return status.Errorf(codes.InvalidArgument, "there is no node %.64q; there are %s", name, members)
}
