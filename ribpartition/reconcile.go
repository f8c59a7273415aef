package ribpartition

import (
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

const (
	reconcileInterval = 100 * time.Millisecond
	// trustAfter is how long a failed node must be well before it gets work again.
	trustAfter = time.Second
	// maxMetaVoters keeps the meta group's quorum small in a large cluster.
	maxMetaVoters = 5
)

// reconciler runs on the meta group's leader. Each round it asks every node how
// it is, and takes one step towards the placement that it wants.
type reconciler struct {
	rib *RIB
	// contrarySince is when each node began to differ from its Failed flag.
	contrarySince map[failover.Node]time.Time
}

func newReconciler(r *RIB) *reconciler {
	return &reconciler{rib: r, contrarySince: map[failover.Node]time.Time{}}
}

func (c *reconciler) run(ctx context.Context) {
	r := c.rib
	for pause.For(ctx, reconcileInterval) {
		survey := r.Survey(ctx)
		next := proto.CloneOf(survey.Meta)
		c.judge(next, survey, time.Now())
		plan(next, survey, r.self)
		var err error
		if !proto.Equal(next, survey.Meta) {
			next.Version++
			_, err = r.metaGroup.swap(ctx, next)
		} else {
			err = r.align(ctx, r.metaGroup.group, next, r.metaLineup(next))
		}
		if err != nil {
			r.log.Debug().Err(err).Msg("reconciling failed")
		}
	}
}

func (r *RIB) metaLineup(meta *ribpb.Meta) (wanted lineup) {
	for _, nodes := range []failover.NodeSet{meta.Available(), meta.Joined()} {
		for node := range nodes.All() {
			if wanted.voters.Len() < maxMetaVoters {
				wanted.voters |= failover.SetOf(node)
			}
		}
	}
	wanted.learners = meta.Joined() &^ wanted.voters
	if wanted.leaders = wanted.voters & meta.Available(); r.stopping.Load() {
		wanted.leaders = 0
	}
	return wanted
}

// judge confirms failures and recoveries that have lasted. Traffic has moved
// long before; this only decides when copying state elsewhere is worth it.
func (c *reconciler) judge(next *ribpb.Meta, survey Survey, now time.Time) {
	for _, member := range next.Members {
		report := survey.Reports[member.Node()]
		well := report != nil && report.Trouble == ""
		contrary, patience := !well, survey.policy.RepairAfter
		if member.Failed {
			contrary, patience = well && report.CaughtUp, trustAfter
		}
		since, known := c.contrarySince[member.Node()]
		switch {
		case !contrary || !member.Joined():
			delete(c.contrarySince, member.Node())
		case !known:
			c.contrarySince[member.Node()] = now
		case now.Sub(since) >= patience:
			member.Failed = !member.Failed
			delete(c.contrarySince, member.Node())
			c.rib.log.Warn().Str("member", member.Name).Bool("failed", member.Failed).Msg("moving work")
		}
	}
}

// plan makes next one step closer to what its members' states call for.
func plan(next *ribpb.Meta, survey Survey, self failover.Node) {
	for shard, placement := range next.Shards {
		if _, report := survey.Leader(shard); report != nil {
			placement.Founders = nil
		}
	}
	// Every step builds on the last, so the nodes that answer must have seen that.
	for _, report := range survey.Reports {
		if report.MetaVersion < survey.Meta.Version && report.MetaVersion > 0 {
			return
		}
	}
	planSlots(next, survey)
	planShards(next)
	next.Members = slices.DeleteFunc(next.Members, func(member *ribpb.Member) bool {
		gone := member.Wish == ribpb.Member_WISH_LEAVE && member.Node() != self && survey.IsIdle(member.Node()) &&
			survey.homeRecords(member.Node()) == 0
		for _, slot := range next.Slots {
			if gone && slot.Home == member.Index {
				slot.Home = uint32(failover.Nobody)
			}
		}
		return gone
	})
}

func planSlots(next *ribpb.Meta, survey Survey) {
	for i, slot := range next.Slots {
		wanted := wantedHolders(next, i, survey.policy)
		home := next.Member(failover.Node(slot.Home))
		if home == nil && survey.counted && survey.RecordsBySlot[i] == 0 {
			wanted = nil
		}
		inPlace := slices.Equal(slot.Holders, wanted) && failover.SetOf(wanted...)&^survey.ready(i) == 0
		slot.Open = home != nil && home.Wish != ribpb.Member_WISH_LEAVE && (slot.Open || inPlace)
		if home != nil || survey.counted {
			slot.Holders = failover.NextHolders(slot.Holders, wanted, survey.ready(i))
		}
	}
}

func wantedHolders(meta *ribpb.Meta, index int, policy Policy) []failover.Node {
	slot, ordinal := meta.Slots[index], 0
	for _, earlier := range meta.Slots[:index] {
		if earlier.Home == slot.Home {
			ordinal++
		}
	}
	home := failover.Node(slot.Home)
	region := meta.Member(home).GetProfile().GetRegion()
	near := meta.Where(func(m *ribpb.Member) bool { return m.GetProfile().GetRegion() == region })
	return failover.WantedHolders(home, ordinal, slot.Holders, meta.Available(), near, policy.Standby)
}

func planShards(next *ribpb.Meta) {
	var current []failover.Placement
	for _, shard := range next.Shards {
		if len(shard.Founders) > 0 {
			return // a founder that was let go and came back would found the shard again
		}
		current = append(current, failover.Placement{Replicas: failover.NodeSet(shard.Replicas), Leader: failover.Node(shard.Leader)})
	}
	// With fewer nodes than replicas, a failed node keeps its place: a group that
	// shrank to one would lose its data with the next disk.
	nodes := next.Available()
	for _, member := range next.Members {
		if nodes.Len() < failover.Replicas && member.Joined() && member.Wish != ribpb.Member_WISH_LEAVE {
			nodes |= failover.SetOf(member.Node())
		}
	}
	for i, placement := range failover.PlaceShards(current, nodes) {
		next.Shards[i].Replicas, next.Shards[i].Leader = uint64(placement.Replicas), uint32(placement.Leader)
	}
}
