package sessions

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

const (
	// rebalanceInterval is how often a node checks whether any sessions have to move.
	rebalanceInterval = 200 * time.Millisecond
	// maxMoves is the most sessions that move in one batch of writes.
	maxMoves = 2000
)

// Rebalance moves sessions off nodes that are leaving and onto nodes that are new, until ctx ends. Every node runs
// Rebalance, but only the leader of the meta group, the raft group that spans all nodes, acts.
func (m *Manager) Rebalance(ctx context.Context, log zerolog.Logger) {
	ticker := time.NewTicker(rebalanceInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if m.rib.LeadsCluster() && m.rib.Condition().CaughtUp {
			if err := m.rebalanceOnce(ctx); err != nil && ctx.Err() == nil {
				log.Warn().Err(err).Msg("rebalancing was interrupted")
			}
		}
	}
}

// imbalance says why sessions have to move to other slots. A slot is a group of sessions that fail over together, and
// belongs to one home node. The zero value means that no session has to move.
type imbalance struct {
	abandoned failover.SlotSet // the slots that still have sessions, though their home node is leaving or has left
	filling   failover.NodeSet // the new nodes that are ready for their share of the sessions
}

// findImbalance compares the cluster's description with the number of sessions in each slot.
func findImbalance(meta *ribpb.Meta, sessionsBySlot [failover.MaxSlots]int) (found imbalance) {
	found.filling = meta.Where((*ribpb.Member).GetFilling) & meta.Available()
	for i, slot := range meta.Slots {
		home := meta.Member(failover.Node(slot.Home))
		if sessionsBySlot[i] > 0 && (home == nil || home.Wish == ribpb.Member_WISH_LEAVE) {
			found.abandoned.Add(uint8(i))
		}
		if !slot.Open { // a new node is not ready until all of its slots take sessions
			found.filling &^= failover.SetOf(failover.Node(slot.Home))
		}
	}
	return found
}

// rebalanceOnce passes over all sessions if any have to move, and then records that the new nodes have their share.
func (m *Manager) rebalanceOnce(ctx context.Context) error {
	meta := m.rib.Meta()
	found := findImbalance(meta, m.rib.RecordsBySlot())
	if found == (imbalance{}) {
		return nil
	}
	for shard := range meta.Shards {
		records, err := m.ListShard(ctx, shard)
		if err != nil {
			return err
		}
		for part := range slices.Chunk(records, maxMoves) {
			if err := m.moveSessions(ctx, part, found); err != nil {
				return err
			}
		}
	}
	return m.ChangeMeta(ctx, func(meta *ribpb.Meta) error {
		for _, member := range meta.Members {
			member.Filling = member.Filling && !found.filling.Has(member.Node())
		}
		return nil
	})
}

// moveSessions moves those of the records that belong in another slot. A session that has changed since it
// was read stays where it is, for a later pass to move.
func (m *Manager) moveSessions(ctx context.Context, records []ribpartition.Record, found imbalance) error {
	ctx, cancel := WithRIBTimeout(ctx)
	defer cancel()
	placement := m.BeginPlacement()
	defer placement.End()
	var writes []ribpartition.Write
	for _, record := range records {
		slot, moves, err := placement.destination(record, found)
		if err != nil {
			return err
		}
		if moves {
			writes = append(writes, ribpartition.Write{
				Request: rand.Uint64(), ID: record.ID(), IfVersion: record.Version(), Record: record.MovedTo(slot),
			})
		}
	}
	for _, result := range m.rib.Write(ctx, writes) {
		if result.Err != nil {
			return result.Err
		}
	}
	return nil
}

// destination decides whether a session moves, and to which slot. Every session leaves an abandoned slot, and
// stays in its region if it can. Only a session that is not pinned to its node moves to fill a new node.
func (p *Placement) destination(record ribpartition.Record, found imbalance) (slot uint8, moves bool, err error) {
	rules, err := Rules(record)
	switch {
	case err != nil:
		return 0, false, err
	case found.abandoned.Has(record.Slot()):
		const anyNode, anyRegion = "", ""
		slot, err = p.Choose(anyNode, rules.Region, nil)
		if err != nil { // the session's region has no node left
			slot, err = p.Choose(anyNode, anyRegion, nil)
		}
		return slot, true, err
	case rules.Pinned:
		return record.Slot(), false, nil
	default:
		slot, moves = p.moveToFilling(record.Slot(), found.filling)
		return slot, moves, nil
	}
}

// moveToFilling picks the emptiest slot of the filling nodes for one session of the slot from, and counts the move.
// The session moves only if from has more sessions than the mean of the open slots (those that take new sessions), and
// the new slot would not exceed that mean.
func (p *Placement) moveToFilling(from uint8, filling failover.NodeSet) (to uint8, moves bool) {
	total, openSlots, hasTarget := 0, 0, false
	for i, slot := range p.meta.Slots {
		if !slot.Open {
			continue
		}
		total += p.stored[i]
		openSlots++
		if filling.Has(failover.Node(slot.Home)) && (!hasTarget || p.stored[i] < p.stored[to]) {
			to, hasTarget = uint8(i), true
		}
	}
	if !hasTarget || p.stored[from]*openSlots <= total || (p.stored[to]+1)*openSlots > total {
		return from, false
	}
	p.stored[from]--
	p.stored[to]++
	return to, true
}
