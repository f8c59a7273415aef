package grpcapi

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/inspectpb"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// GetStatus implements [api.ClusterServer]. It needs no quorum.
func (c *Controller) GetStatus(ctx context.Context, _ *api.GetStatusRequest) (*api.Status, error) {
	var survey ribpartition.Survey
	var inspected sync.Map
	var calls sync.WaitGroup
	calls.Go(func() { survey = c.rib.Survey(ctx) })
	var pfcp *api.PFCPStatus
	var pfcpProblems []string
	calls.Go(func() { pfcp, pfcpProblems = c.pfcpStatus(ctx) })
	for _, member := range c.rib.Meta().Members {
		calls.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, 2*inspectTimeout)
			defer cancel()
			if node, err := inspectpb.NewInspectClient(
				c.rib.Connection(member),
			).GetNodeStatus(
				ctx,
				&inspectpb.GetNodeStatusRequest{},
			); err == nil {
				inspected.Store(member.Name, node)
			}
		})
	}
	calls.Wait()

	meta := survey.Meta
	s := &api.Status{
		ClusterId: fmt.Sprintf("%08x", meta.ClusterId),
		Settings:  meta.Settings,
		Sessions:  c.countSessions(),
		Services:  c.services(),
	}
	for _, member := range meta.Members {
		stored, _ := inspected.LoadOrStore(member.Name, &api.NodeStatus{})
		node := stored.(*api.NodeStatus)
		node.Name, node.Address, node.Region = member.Name, member.Address, member.GetProfile().GetRegion()
		node.State, node.Detail = stateOf(member, survey), survey.Reports[member.Node()].GetTrouble()
		s.Nodes, s.Problems = append(s.Nodes, node), append(s.Problems, problemsOf(node)...)
	}
	for shard, placement := range meta.Shards {
		leader, report := survey.Leader(shard)
		s.Shards = append(s.Shards, &api.ShardStatus{
			Id: uint32(shard), Leader: meta.Member(leader).GetName(), Sessions: uint64(c.rib.RecordsIn(shard)),
			Replicas: meta.Names(failover.NodeSet(cmp.Or(report.GetVoters(), placement.Replicas))),
		})
	}
	shortfalls := survey.Shortfalls()
	s.Pfcp, s.Problems = pfcp, slices.Concat(s.Problems, shortfalls, pfcpProblems)
	s.Redundant, s.Healthy = len(shortfalls) == 0, len(s.Problems) == 0
	return s, nil
}

func (c *Controller) pfcpStatus(ctx context.Context) (_ *api.PFCPStatus, problems []string) {
	ctx, cancel := context.WithTimeout(ctx, 2*inspectTimeout)
	defer cancel()
	meta := c.rib.Meta()
	address, holder := settings.Of(
		meta.Settings,
	).PFCP.Address, meta.Member(
		sessions.PFCPHolder(session.DecodeAssociationTable(meta.Annex), c.serving()),
	)
	if !address.IsValid() {
		return nil, nil
	}
	unheld := &api.PFCPStatus{Address: address.String()}
	if holder == nil {
		return unheld, []string{"no node has the PFCP address"}
	}
	held, err := inspectpb.NewInspectClient(c.rib.Connection(holder)).GetPFCPStatus(ctx, &inspectpb.GetPFCPStatusRequest{})
	if err != nil {
		return unheld, []string{fmt.Sprintf("%s does not serve PFCP: %s", holder.Name, status.Convert(err).Message())}
	}
	return held, nil
}

func (c *Controller) countSessions() (total uint64) {
	for _, count := range c.rib.RecordsBySlot() {
		total += uint64(count)
	}
	return total
}

func stateOf(member *ribpb.Member, survey ribpartition.Survey) string {
	switch report := survey.Reports[member.Node()]; {
	case member.Wish == ribpb.Member_WISH_LEAVE:
		return api.StateLeaving
	case !member.Joined():
		return api.StateAbsent
	case report == nil:
		return api.StateDown
	case report.Faulty:
		return api.StateFaulty
	case member.Wish == ribpb.Member_WISH_DRAIN && survey.IsIdle(member.Node()):
		return api.StateDrained
	case member.Wish == ribpb.Member_WISH_DRAIN:
		return api.StateDraining
	case report.Trouble != "":
		return api.StateUnfit
	case !report.Serving || member.Failed:
		return api.StateStarting
	case member.Filling:
		return api.StateFilling
	default:
		return api.StateServing
	}
}

func problemsOf(node *api.NodeStatus) (problems []string) {
	if node.State != api.StateServing && node.State != api.StateDrained {
		problems = append(problems, strings.TrimSuffix(fmt.Sprintf("%s is %s: %s", node.Name, node.State, node.Detail), ": "))
	}
	for _, gateway := range node.SilentGateways {
		problems = append(problems, fmt.Sprintf("%s gets no answer from its %s", node.Name, gateway))
	}
	return problems
}
