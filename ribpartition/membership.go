package ribpartition

import (
	"context"
	"slices"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// maxLag is how many entries a replica may be behind and still count as caught up.
const maxLag = 32

// raftServer returns the configuration entry for a raft address, INCARNATION@HOST:PORT. The incarnation, which is the
// ID of a node's data directory, is the raft server's ID.
func raftServer(address string, suffrage raft.ServerSuffrage) raft.Server {
	incarnation, _, _ := strings.Cut(address, "@")
	return raft.Server{Suffrage: suffrage, ID: raft.ServerID(incarnation), Address: raft.ServerAddress(address)}
}

// desiredConfig is the configuration that a raft group should have. Learners are raft's non-voters.
type desiredConfig struct {
	voters, learners failover.NodeSet
	leaders          failover.NodeSet // any of these may lead
}

// currentConfig is the configuration that a raft group has now.
type currentConfig struct {
	members, voters failover.NodeSet // members includes the learners
	settled         bool             // whether it matches the desired configuration, whoever leads
}

func (g *group) servers() []raft.Server { return g.raft.GetConfiguration().Configuration().Servers }

// currentConfig reads the group's latest raft configuration, and compares it with wanted.
// meta, the cluster's description, says which node each raft server is.
func (g *group) currentConfig(meta *ribpb.Meta, wanted desiredConfig) (now currentConfig) {
	servers := g.servers()
	for _, s := range servers {
		node := meta.Where(func(m *ribpb.Member) bool { return raftAddress(m) == string(s.Address) })
		now.members |= node
		if s.Suffrage == raft.Voter {
			now.voters |= node
		}
	}
	now.settled = now.voters == wanted.voters && now.members == wanted.voters|wanted.learners && len(servers) == now.members.Len()
	return now
}

// reconfigure makes at most one configuration change or leadership transfer towards wanted. It runs on g's leader.
// A new server joins as a learner and votes once it has caught up. No server leaves until every wanted voter votes.
func (r *RIB) reconfigure(ctx context.Context, g *group, meta *ribpb.Meta, wanted desiredConfig) error {
	now := g.currentConfig(meta, wanted)
	serverOf := func(node failover.Node) raft.Server { return raftServer(raftAddress(meta.Member(node)), raft.Voter) }
	for node := range ((wanted.voters | wanted.learners) &^ now.members).All() {
		return await(ctx, g.raft.AddNonvoter(serverOf(node).ID, serverOf(node).Address, 0, raftTimeout))
	}
	for node := range (wanted.voters &^ now.voters).All() {
		if r.isCaughtUp(ctx, g, meta.Member(node)) {
			return await(ctx, g.raft.AddVoter(serverOf(node).ID, serverOf(node).Address, 0, raftTimeout))
		}
	}
	if !wanted.leaders.Has(r.self) {
		// A leader that is leaving or stopping transfers leadership to any voter that can take it.
		successors := wanted.leaders
		if !wanted.voters.Has(r.self) || r.stopping.Load() {
			successors = wanted.voters
		}
		for node := range (successors & now.voters &^ failover.SetOf(r.self)).All() {
			if r.isCaughtUp(ctx, g, meta.Member(node)) {
				return await(ctx, g.raft.LeadershipTransferToServer(serverOf(node).ID, serverOf(node).Address))
			}
		}
	}
	if wanted.voters&^now.voters != 0 {
		return nil
	}
	for node := range (wanted.learners & now.voters &^ failover.SetOf(r.self)).All() {
		return await(ctx, g.raft.DemoteVoter(serverOf(node).ID, 0, raftTimeout))
	}
	keep := slices.Collect((wanted.voters | wanted.learners | failover.SetOf(r.self)).All())
	for _, s := range g.servers() {
		if !slices.ContainsFunc(keep, func(node failover.Node) bool { return serverOf(node).ID == s.ID }) {
			if !r.majorityAnswers(ctx, g, meta, wanted.voters) {
				return nil // the remaining voters could not even commit this change
			}
			return await(ctx, g.raft.RemoveServer(s.ID, 0, raftTimeout))
		}
	}
	return nil
}

// majorityAnswers reports whether a majority of voters answer, and run a replica of g.
func (r *RIB) majorityAnswers(ctx context.Context, g *group, meta *ribpb.Meta, voters failover.NodeSet) bool {
	answering := 0
	for node := range voters.All() {
		if findGroupReport(r.fetchReport(ctx, meta.Member(node), nil), g.id) != nil {
			answering++
		}
	}
	return answering > voters.Len()/2
}

// isCaughtUp reports whether member's replica of g is fit to vote or lead.
func (r *RIB) isCaughtUp(ctx context.Context, g *group, member *ribpb.Member) bool {
	applied := g.raft.AppliedIndex()
	report := r.fetchReport(ctx, member, nil)
	replica := findGroupReport(report, g.id)
	return replica.GetApplied() > 0 && replica.GetApplied()+maxLag >= applied && !report.Stopping && !report.Faulty &&
		(report.CaughtUp || r.stopping.Load())
}

// findGroupReport returns the part of a node's report that is about one raft group, or nil.
func findGroupReport(report *ribpb.Report, group int) *ribpb.GroupReport {
	for _, g := range report.GetGroups() {
		if int(g.Group) == group {
			return g
		}
	}
	return nil
}
