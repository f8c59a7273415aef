package ribpartition

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

const reportTimeout = time.Second

// Survey holds the members' reports on their own health, tables and raft replicas, taken at about one moment.
type Survey struct {
	Meta *ribpb.Meta // the cluster's description when the members were asked
	// Reports has no entry for a node that did not answer.
	Reports       map[failover.Node]*ribpb.Report
	RecordsBySlot [failover.MaxSlots]int // the cluster's records, counted by slot (failover group)

	counted bool // whether RecordsBySlot covers every shard (each raft group that stores records)
	policy  Policy
}

// Survey asks every member that has joined for its report, all at once.
func (r *RIB) Survey(ctx context.Context) Survey {
	meta := r.Meta()
	survey := Survey{Meta: meta, Reports: map[failover.Node]*ribpb.Report{}, policy: r.config.Policy(meta.Settings)}
	var mutex sync.Mutex
	var calls sync.WaitGroup
	for node := range meta.Joined().All() {
		calls.Go(func() {
			if report := r.fetchReport(ctx, meta.Member(node), meta); report != nil {
				mutex.Lock()
				defer mutex.Unlock()
				survey.Reports[node] = report
			}
		})
	}
	calls.Wait()
	survey.RecordsBySlot, survey.counted = r.RecordsBySlot(), r.Condition().CaughtUp
	return survey
}

// fetchReport returns a member's report, or nil if it does not answer in time. The member installs meta, unless that is nil or old.
func (r *RIB) fetchReport(ctx context.Context, member *ribpb.Member, meta *ribpb.Meta) *ribpb.Report {
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	report, _ := r.client(member).GetReport(ctx, &ribpb.ReportRequest{Meta: meta})
	return report
}

// report describes this node's health, tables and raft replicas.
func (r *RIB) report() *ribpb.Report {
	report := &ribpb.Report{Stopping: r.stopping.Load()}
	if fault := r.Fault(); fault != nil {
		report.Faulty, report.Trouble = true, fault.Error()
	} else if reason := r.waitReason.Load(); reason != nil {
		report.Trouble = "it cannot join: " + *reason
	}
	if !r.isStarted() {
		return report
	}
	meta, condition := r.Meta(), r.Condition()
	report.MetaVersion, report.CaughtUp, report.Slots = meta.Version, condition.CaughtUp, condition.Slots[:]
	serving, trouble := r.health()
	report.Serving = serving
	report.Trouble = cmp.Or(report.Trouble, trouble)
	if report.Faulty {
		return report
	}
	add := func(g *group, leading bool, wanted desiredConfig) {
		entry := &ribpb.GroupReport{Group: uint32(g.id), Applied: g.raft.AppliedIndex(), Leading: leading}
		if leading {
			now := g.currentConfig(meta, wanted)
			entry.Voters, entry.Settled = uint64(now.voters), now.settled
		}
		report.Groups = append(report.Groups, entry)
	}
	add(r.metaGroup.group, r.LeadsCluster(), r.desiredMetaConfig(meta))
	for shard := range r.replicas {
		if replica := r.replicas[shard].Load(); replica != nil {
			add(replica.group, replica.leading() != nil, desiredShardConfig(meta.Shards[shard]))
		}
	}
	return report
}

// Leader returns a shard's leader and its report, or Nobody and nil.
func (s Survey) Leader(shard int) (failover.Node, *ribpb.GroupReport) {
	for node, report := range s.Reports {
		if group := findGroupReport(report, shard); group.GetLeading() {
			return node, group
		}
	}
	return failover.Nobody, nil
}

// ready returns the nodes that could forward a slot's packets this instant: they take traffic, and have all of the
// slot's sessions.
func (s Survey) ready(slot int) (nodes failover.NodeSet) {
	for node, report := range s.Reports {
		if report.Serving && ribpb.SlotSet(report.Slots).Has(uint8(slot)) {
			nodes |= failover.SetOf(node)
		}
	}
	return nodes
}

// IsIdle reports whether a node could be switched off with nothing lost: it takes no traffic, it is neither the handler
// nor the standby of a slot, no shard is changing its replicas, and a leaving node is no shard's replica either.
func (s Survey) IsIdle(node failover.Node) bool {
	if s.Meta.SlotsHeldBy(node) != (failover.SlotSet{}) || s.Reports[node].GetServing() {
		return false
	}
	for shard, placement := range s.Meta.Shards {
		_, report := s.Leader(shard)
		leaving := s.Meta.Member(node).Wish == ribpb.Member_WISH_LEAVE
		if !report.GetSettled() || leaving && failover.NodeSet(placement.Replicas|report.Voters).Has(node) {
			return false
		}
	}
	return true
}

// homeRecords counts the records in the slots that belong to node, whichever node handles them now.
func (s Survey) homeRecords(node failover.Node) (count int) {
	for i, slot := range s.Meta.Slots {
		if failover.Node(slot.Home) == node {
			count += s.RecordsBySlot[i]
		}
	}
	return count
}

// Shortfalls describes each way in which the cluster is not fully redundant: a slot or a raft group has fewer copies
// than it should, or is still moving to the nodes where it belongs.
func (s Survey) Shortfalls() (found []string) {
	addf := func(format string, args ...any) { found = append(found, fmt.Sprintf(format, args...)) }
	for i, slot := range s.Meta.Slots {
		home := s.Meta.Member(failover.Node(slot.Home))
		wanted := wantedHolders(s.Meta, i, s.policy)
		switch unready := failover.SetOf(wanted...) &^ s.ready(i); {
		case home == nil: // the slot's member has left, so no copies are due
		case unready != 0:
			addf("the sessions of %s (slot %d) have no copy ready on %s", home.Name, i, s.names(unready))
		case !slices.Equal(slot.Holders, wanted) || !slot.Open && home.Wish != ribpb.Member_WISH_LEAVE:
			addf("the sessions of %s (slot %d) are changing hands", home.Name, i)
		}
	}
	s.checkGroup(metaGroup, addf)
	for shard := range s.Meta.Shards {
		s.checkGroup(shard, addf)
	}
	return found
}

// checkGroup calls addf if a raft group has no leader, has a lagging voter, or is changing its configuration.
func (s Survey) checkGroup(id int, addf func(string, ...any)) {
	_, leader := s.Leader(id)
	if leader == nil {
		addf("%s has no leader", groupName(id))
		return
	}
	var lagging failover.NodeSet
	for node := range failover.NodeSet(leader.Voters).All() {
		// The meta group keeps a failed node until it is removed or replaced.
		excused := id == metaGroup && s.Meta.Member(node).GetFailed()
		if applied := findGroupReport(s.Reports[node], id).GetApplied(); !excused && (applied == 0 || applied+maxLag < leader.Applied) {
			lagging |= failover.SetOf(node)
		}
	}
	if lagging != 0 {
		addf("%s has no current replica on %s", groupName(id), s.names(lagging))
	} else if !leader.Settled {
		addf("%s is changing its replicas", groupName(id))
	}
}

func (s Survey) names(nodes failover.NodeSet) string { return strings.Join(s.Meta.Names(nodes), ", ") }
