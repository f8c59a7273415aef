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
	// recoverAfter is how long a failed node must be healthy before it gets work again.
	recoverAfter = time.Second
	// maxMetaVoters keeps the meta group's quorum small in a large cluster.
	maxMetaVoters = 5
)

// reconciler runs on the leader of the meta group, the raft group that keeps Meta, the cluster's description. Each
// round it collects every node's report, and changes Meta by one step towards the wanted placement of slots (groups
// of sessions that fail over together) and shards (the raft groups that store the sessions).
type reconciler struct {
	rib *RIB
	// mismatchSince is when each node's health began to disagree with its Failed flag.
	mismatchSince map[failover.Node]time.Time
}

func newReconciler(r *RIB) *reconciler {
	return &reconciler{rib: r, mismatchSince: map[failover.Node]time.Time{}}
}

// run reconciles until ctx ends. A round that leaves Meta alone adjusts the meta group's own raft configuration.
func (c *reconciler) run(ctx context.Context) {
	r := c.rib
	for pause.For(ctx, reconcileInterval) {
		survey := r.Survey(ctx)
		next := proto.CloneOf(survey.Meta)
		c.updateFailed(next, survey, time.Now())
		plan(next, survey, r.self)
		var err error
		if !proto.Equal(next, survey.Meta) {
			next.Version++
			_, err = r.metaGroup.swap(ctx, next)
		} else {
			err = r.reconfigure(ctx, r.metaGroup.group, next, r.desiredMetaConfig(next))
		}
		if err != nil {
			r.log.Debug().Err(err).Msg("reconciling failed")
		}
	}
}

// desiredMetaConfig returns the raft configuration that the meta group should have:
// up to maxMetaVoters voters, and the other members as learners (non-voters). Members that are neither failed, draining
// nor leaving become voters first.
func (r *RIB) desiredMetaConfig(meta *ribpb.Meta) (wanted desiredConfig) {
	for _, nodes := range []failover.NodeSet{meta.Available(), meta.Joined()} {
		for node := range nodes.All() {
			if wanted.voters.Len() < maxMetaVoters {
				wanted.voters |= failover.SetOf(node)
			}
		}
	}
	wanted.learners = meta.Joined() &^ wanted.voters
	wanted.leaders = wanted.voters & meta.Available()
	if r.stopping.Load() {
		wanted.leaders = 0
	}
	return wanted
}

// updateFailed flips a member's Failed flag in next once its failure or recovery has lasted. Traffic
// has moved long before; the flag only decides when copying state elsewhere is worth it.
func (c *reconciler) updateFailed(next *ribpb.Meta, survey Survey, now time.Time) {
	for _, member := range next.Members {
		report := survey.Reports[member.Node()]
		healthy := report != nil && report.Trouble == ""
		mismatch, delay := !healthy, survey.policy.RepairAfter
		if member.Failed {
			mismatch, delay = healthy && report.CaughtUp, recoverAfter
		}
		since, known := c.mismatchSince[member.Node()]
		switch {
		case !mismatch || !member.Joined():
			delete(c.mismatchSince, member.Node())
		case !known:
			c.mismatchSince[member.Node()] = now
		case now.Sub(since) >= delay:
			member.Failed = !member.Failed
			delete(c.mismatchSince, member.Node())
			c.rib.log.Warn().Str("member", member.Name).Bool("failed", member.Failed).Msg("moving work")
		}
	}
}

// plan edits next to be one step closer to the placement that the members' states call for.
// It also removes the leaving members that hold nothing any more.
func plan(next *ribpb.Meta, survey Survey, self failover.Node) {
	for shard, placement := range next.Shards {
		if _, report := survey.Leader(shard); report != nil {
			placement.Founders = nil
		}
	}
	// Every step builds on the previous step, so the nodes that answer must have seen the current Meta.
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

// planSlots moves each slot's holders, the nodes that have its FIB entries, one step towards the wanted holders. It
// opens a slot to new sessions once those holders are ready, and closes the slots of leaving members.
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

// wantedHolders returns the nodes that should hold the slot with that index: first the handler, which forwards its
// packets, and then any standby.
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

// planShards places the shards' replicas and leaders. It waits until every shard has had a leader.
func planShards(next *ribpb.Meta) {
	var current []failover.Placement
	for _, shard := range next.Shards {
		if len(shard.Founders) > 0 {
			return // a first replica that was removed and came back would bootstrap the shard again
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
