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

func server(address string, suffrage raft.ServerSuffrage) raft.Server {
	incarnation, _, _ := strings.Cut(address, "@")
	return raft.Server{Suffrage: suffrage, ID: raft.ServerID(incarnation), Address: raft.ServerAddress(address)}
}

// lineup is who should be in a raft group.
type lineup struct {
	voters, learners failover.NodeSet
	leaders          failover.NodeSet // any of these may lead
}

// roster is who is in a raft group.
type roster struct {
	members, voters failover.NodeSet
	settled         bool // as the lineup wants it, whoever leads
}

func (g *group) servers() []raft.Server { return g.raft.GetConfiguration().Configuration().Servers }

func (g *group) roster(meta *ribpb.Meta, wanted lineup) (now roster) {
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

// align takes one step towards the lineup. A newcomer learns first and votes
// once it has caught up; nobody leaves until every wanted voter votes.
func (r *RIB) align(ctx context.Context, g *group, meta *ribpb.Meta, wanted lineup) error {
	now := g.roster(meta, wanted)
	serverOf := func(node failover.Node) raft.Server { return server(raftAddress(meta.Member(node)), raft.Voter) }
	for node := range ((wanted.voters | wanted.learners) &^ now.members).All() {
		return await(ctx, g.raft.AddNonvoter(serverOf(node).ID, serverOf(node).Address, 0, raftTimeout))
	}
	for node := range (wanted.voters &^ now.voters).All() {
		if r.keepsUp(ctx, g, meta.Member(node)) {
			return await(ctx, g.raft.AddVoter(serverOf(node).ID, serverOf(node).Address, 0, raftTimeout))
		}
	}
	if !wanted.leaders.Has(r.self) {
		// A leader that is on its way out hands over to whoever can take it.
		successors := wanted.leaders
		if !wanted.voters.Has(r.self) || r.stopping.Load() {
			successors = wanted.voters
		}
		for node := range (successors & now.voters &^ failover.SetOf(r.self)).All() {
			if r.keepsUp(ctx, g, meta.Member(node)) {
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
				return nil // the group that is left could not even commit its own birth
			}
			return await(ctx, g.raft.RemoveServer(s.ID, 0, raftTimeout))
		}
	}
	return nil
}

func (r *RIB) majorityAnswers(ctx context.Context, g *group, meta *ribpb.Meta, voters failover.NodeSet) bool {
	answering := 0
	for node := range voters.All() {
		if groupReport(r.askReport(ctx, meta.Member(node), nil), g.id) != nil {
			answering++
		}
	}
	return answering > voters.Len()/2
}

// keepsUp reports whether member's replica of g is fit to vote or lead.
func (r *RIB) keepsUp(ctx context.Context, g *group, member *ribpb.Member) bool {
	applied := g.raft.AppliedIndex()
	report := r.askReport(ctx, member, nil)
	replica := groupReport(report, g.id)
	return replica.GetApplied() > 0 && replica.GetApplied()+maxLag >= applied && !report.Stopping && !report.Faulty &&
		(report.CaughtUp || r.stopping.Load())
}

func groupReport(report *ribpb.Report, group int) *ribpb.GroupReport {
	for _, g := range report.GetGroups() {
		if int(g.Group) == group {
			return g
		}
	}
	return nil
}
