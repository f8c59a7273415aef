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
	rebalanceInterval = 200 * time.Millisecond
	movesAtOnce       = 2000
)

// Rebalance moves sessions off nodes that are leaving and onto nodes that are
// new, whenever this node leads the cluster, until ctx ends.
func (c *Manager) Rebalance(ctx context.Context, log zerolog.Logger) {
	ticker := time.NewTicker(rebalanceInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if c.rib.LeadsCluster() && c.rib.Condition().CaughtUp {
			if err := c.rebalance(ctx); err != nil && ctx.Err() == nil {
				log.Warn().Err(err).Msg("rebalancing was interrupted")
			}
		}
	}
}

func (c *Manager) rebalance(ctx context.Context) error {
	meta, counts := c.rib.Meta(), c.rib.RecordsBySlot()
	filling := meta.Where((*ribpb.Member).GetFilling) & meta.Available()
	var abandoned failover.SlotSet
	for i, slot := range meta.Slots {
		home := meta.Member(failover.Node(slot.Home))
		if counts[i] > 0 && (home == nil || home.Wish == ribpb.Member_WISH_LEAVE) {
			abandoned.Add(uint8(i))
		}
		if !slot.Open {
			filling &^= failover.SetOf(failover.Node(slot.Home))
		}
	}
	if filling == 0 && abandoned == (failover.SlotSet{}) {
		return nil
	}
	for shard := range meta.Shards {
		records, err := c.ListShard(ctx, shard)
		if err != nil {
			return err
		}
		for part := range slices.Chunk(records, movesAtOnce) {
			if err := c.moveSome(ctx, part, abandoned, filling); err != nil {
				return err
			}
		}
	}
	return c.ChangeMeta(ctx, func(meta *ribpb.Meta) error {
		for _, member := range meta.Members {
			member.Filling = member.Filling && !filling.Has(member.Node())
		}
		return nil
	})
}

// moveSome leaves a session that changed meanwhile for the next round.
func (c *Manager) moveSome(
	ctx context.Context,
	records []ribpartition.Record,
	abandoned failover.SlotSet,
	filling failover.NodeSet,
) error {
	ctx, cancel := Bounded(ctx)
	defer cancel()
	places := c.placer.begin(c.rib, c.serving())
	defer places.End()
	var writes []ribpartition.Write
	for _, record := range records {
		rules, err := Rules(record)
		if err != nil {
			return err
		}
		slot, moves := record.Slot(), abandoned.Has(record.Slot())
		if moves {
			if slot, err = places.Choose("", rules.Region, nil); err != nil {
				slot, err = places.Choose("", "", nil) // its region has no node left
			}
		} else if !rules.Pinned {
			slot, moves = places.takeShare(slot, filling)
		}
		if err == nil && moves {
			writes = append(writes, ribpartition.Write{
				Request: rand.Uint64(), ID: record.ID(), IfVersion: record.Version(), Record: record.MovedTo(slot),
			})
		}
		if err != nil {
			return err
		}
	}
	for _, result := range c.rib.Write(ctx, writes) {
		if result.Err != nil {
			return result.Err
		}
	}
	return nil
}

// takeShare returns the emptiest slot of the filling nodes, if it is below the
// mean and from is above it.
func (p *Placement) takeShare(from uint8, filling failover.NodeSet) (to uint8, moves bool) {
	total, open := 0, 0
	for i, slot := range p.meta.Slots {
		if slot.Open {
			total, open = total+p.stored[i], open+1
			if filling.Has(failover.Node(slot.Home)) && (!moves || p.stored[i] < p.stored[to]) {
				to, moves = uint8(i), true
			}
		}
	}
	if !moves || p.stored[from]*open <= total || (p.stored[to]+1)*open > total {
		return from, false
	}
	p.stored[from]--
	p.stored[to]++
	return to, true
}
