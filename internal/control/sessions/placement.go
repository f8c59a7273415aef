package sessions

import (
	"strings"
	"sync/atomic"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// placer counts the sessions that this node has placed and the RIB does not show
// yet, or concurrent calls would all pick the same slot.
type placer struct {
	underWay [failover.MaxSlots]atomic.Int64
	adding   atomic.Int64 // those that are new, and not moving
}

// Placement is one round of choices.
type Placement struct {
	placer       *placer
	meta         *ribpb.Meta
	serving      failover.NodeSet
	stored       [failover.MaxSlots]int
	chosen       [failover.MaxSlots]int64
	total, added int64 // sessions stored, and admitted in this round
}

func (p *placer) begin(rib *ribpartition.RIB, serving failover.NodeSet) *Placement {
	places := &Placement{placer: p, meta: rib.Meta(), serving: serving, stored: rib.RecordsBySlot()}
	for slot := range places.meta.Slots {
		places.total += int64(places.stored[slot])
	}
	return places
}

// BeginPlacement starts a round of choices, which the caller must end.
func (c *Manager) BeginPlacement() *Placement { return c.placer.begin(c.rib, c.serving()) }

func (p *Placement) End() {
	for slot := range p.meta.Slots {
		p.placer.underWay[slot].Add(-p.chosen[slot])
	}
	p.placer.adding.Add(-p.added)
}

var ErrFull = status.Error(codes.ResourceExhausted, "the cluster has as many sessions as its setting max_sessions allows")

// Admit counts a new session in, unless there are limit already.
func (p *Placement) Admit(limit int) bool {
	if p.total+p.placer.adding.Add(1) > int64(limit) {
		p.placer.adding.Add(-1)
		return false
	}
	p.added++
	return true
}

// Admit counts one more session towards limit until done is called, unless there is no room.
func (c *Manager) Admit(limit int) (done func(), admitted bool) {
	if !c.placer.begin(c.rib, 0).Admit(limit) {
		return nil, false
	}
	return func() { c.placer.adding.Add(-1) }, true
}

// Place chooses a slot as for an added session. The choice counts towards the
// slot's load until done is called.
func (c *Manager) Place(node, region string, current *uint8) (slot uint8, done func(), err error) {
	places := c.placer.begin(c.rib, c.serving())
	if slot, err = places.Choose(node, region, current); err != nil || places.chosen[slot] == 0 {
		return slot, func() {}, err
	}
	return slot, func() { c.placer.underWay[slot].Add(-1) }, nil
}

func NoSuchNode(meta *ribpb.Meta, name string) error {
	return status.Errorf(
		codes.InvalidArgument,
		"there is no node %.64q; there are %s",
		name,
		strings.Join(meta.Names(^failover.NodeSet(0)), ", "),
	)
}

// Choose returns the least loaded slot of the node or the region, or of all if
// both are empty. The current slot, if there is one, is kept if it qualifies.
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
	homeIn := func(nodes failover.NodeSet, slot int) bool {
		return slot < len(p.meta.Slots) && p.meta.Slots[slot].Open && nodes.Has(failover.Node(p.meta.Slots[slot].Home))
	}
	available := allowed & p.meta.Available()
	if current != nil && homeIn(available, int(*current)) {
		return *current, nil
	}
	// A node that has just died still qualifies, if no other does: its standby serves.
	for _, nodes := range []failover.NodeSet{available & p.serving, available} {
		best := -1
		for slot := range p.meta.Slots {
			if homeIn(nodes, slot) && (best < 0 || p.load(slot) < p.load(best)) {
				best = slot
			}
		}
		if best >= 0 {
			p.chosen[best]++
			p.placer.underWay[best].Add(1)
			return uint8(best), nil
		}
	}
	return 0, status.Errorf(
		codes.FailedPrecondition,
		"%s cannot take sessions now: failed, draining or still joining",
		strings.Join(p.meta.Names(allowed), ", "),
	)
}

func (p *Placement) load(slot int) int { return p.stored[slot] + int(p.placer.underWay[slot].Load()) }
