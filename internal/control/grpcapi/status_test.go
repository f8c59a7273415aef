package grpcapi

import (
	"context"
	"slices"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

func TestTheStateOfANode(t *testing.T) {
	const drain, leave, joined = ribpb.Member_WISH_DRAIN, ribpb.Member_WISH_LEAVE, "joined"
	type (
		member = ribpb.Member
		report = ribpb.Report
	)
	for _, test := range []struct {
		member    *member
		report    *report // nil if the node does not answer
		holdsSlot bool
		want      string
	}{
		{&member{Incarnation: joined}, &report{Serving: true}, true, api.StateServing},
		{&member{Incarnation: joined, Filling: true}, &report{Serving: true}, true, api.StateFilling},
		{&member{Incarnation: joined, Filling: true}, &report{}, true, api.StateStarting},
		{&member{Incarnation: joined, Failed: true}, &report{Serving: true}, false, api.StateStarting},
		{&member{Incarnation: joined}, &report{Trouble: "no link"}, true, api.StateUnfit},
		{&member{Incarnation: joined, Wish: drain}, &report{Serving: true}, false, api.StateDraining},
		{&member{Incarnation: joined, Wish: drain}, &report{}, true, api.StateDraining},
		{&member{Incarnation: joined, Wish: drain}, &report{Trouble: "no link"}, false, api.StateDrained},
		{&member{Incarnation: joined, Wish: drain}, &report{Faulty: true}, false, api.StateFaulty},
		{&member{Incarnation: joined, Wish: drain}, nil, false, api.StateDown},
		{&member{}, nil, false, api.StateAbsent},
		{&member{Wish: leave}, nil, false, api.StateLeaving},
	} {
		meta := &ribpb.Meta{Members: []*member{test.member}}
		if test.holdsSlot {
			meta.Slots = []*ribpb.Slot{{Holders: []failover.Node{0}}}
		}
		survey := ribpartition.Survey{Meta: meta, Reports: map[failover.Node]*report{0: test.report}}
		if got := stateOf(test.member, survey); got != test.want {
			t.Errorf("member %v with report %v: got %s, want %s", test.member, test.report, got, test.want)
		}
	}
}

func TestTheProblemsOfANode(t *testing.T) {
	for _, test := range []struct {
		node *api.NodeStatus
		want []string
	}{
		{&api.NodeStatus{State: api.StateServing}, nil},
		{&api.NodeStatus{State: api.StateDrained}, nil},
		{&api.NodeStatus{State: api.StateDraining}, []string{"n0 is draining"}},
		{
			&api.NodeStatus{State: api.StateUnfit, Detail: "no link", SilentGateways: []string{"core gateway"}},
			[]string{"n0 is unfit: no link", "n0 gets no answer from its core gateway"},
		},
	} {
		test.node.Name = "n0"
		if got := problemsOf(test.node); !slices.Equal(got, test.want) {
			t.Errorf("got %q, want %q", got, test.want)
		}
	}
}

// reportAllWell makes every node report that it serves, and has current replicas of all raft groups, which n0 leads.
// The slots lose their standbys, because a survey that a test makes expects none.
func (c *testCluster) reportAllWell() {
	const metaGroup = 0xfffe // as in ribpb.GroupReport
	meta := c.store.Meta()
	c.store.reports = map[failover.Node]*ribpb.Report{}
	for node := range meta.Joined().All() {
		meta.Slots[node].Holders = []failover.Node{node}
		report := &ribpb.Report{Serving: true, Slots: []uint64{1 << node}}
		for _, group := range []uint32{0, 1, 2, 3, metaGroup} {
			report.Groups = append(report.Groups, &ribpb.GroupReport{
				Group: group, Applied: 1, Leading: node == 0, Voters: uint64(meta.Joined()), Settled: true,
			})
		}
		c.store.reports[node] = report
	}
}

func TestTheClusterIsHealthyOnlyWithoutAnyProblem(t *testing.T) {
	enablePFCP := func(c *testCluster) { c.store.Meta().Settings["pfcp.address"] = "198.19.0.1" }
	for _, test := range []struct {
		name         string
		change       func(*testCluster)
		redundant    bool
		firstProblem string
	}{
		{"all is well", func(*testCluster) {}, true, ""},
		{"PFCP is served", enablePFCP, true, ""},
		{"a node is down", func(c *testCluster) { delete(c.store.reports, 2) }, false, "n2 is down"},
		{"a node is filling", func(c *testCluster) { c.store.Meta().Members[2].Filling = true }, true, "n2 is filling"},
		{"a shard has no leader", func(c *testCluster) { c.store.reports[0].Groups[1].Leading = false }, false, "shard 1 has no leader"},
		{"a gateway is silent", func(c *testCluster) {
			c.store.Inspect = func(_ context.Context, node string, _, reply any) error {
				if node == "n1" {
					reply.(*api.NodeStatus).SilentGateways = []string{"core gateway"}
				}
				return nil
			}
		}, true, "n1 gets no answer from its core gateway"},
		{"the holder of the PFCP address fails", func(c *testCluster) {
			enablePFCP(c)
			c.dead = failover.SetOf(0)
			c.store.Inspect = func(context.Context, string, any, any) error { return status.Error(codes.Unavailable, "no socket") }
		}, true, "n1 does not serve PFCP: no socket"},
		{"no node can hold the PFCP address", func(c *testCluster) {
			enablePFCP(c)
			c.dead = failover.SetOf(0, 1, 2)
		}, true, "no node has the PFCP address"},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := newTestCluster(t)
			c.add(sessionOf("100.64.0.1"))
			c.reportAllWell()
			test.change(c)
			got, err := c.GetStatus(t.Context(), nil)
			if err != nil {
				t.Fatal(err)
			}
			firstProblem := append(got.Problems, "")[0]
			if got.Healthy != (test.firstProblem == "") || got.Redundant != test.redundant || firstProblem != test.firstProblem {
				t.Errorf("healthy is %v, redundant is %v, and the problems are %q", got.Healthy, got.Redundant, got.Problems)
			}
			if got.Sessions != 1 || len(got.Nodes) != 3 || got.Shards[0].Leader != "n0" || len(got.Shards[1].Replicas) != 3 {
				t.Errorf("got %v", got)
			}
		})
	}
}
