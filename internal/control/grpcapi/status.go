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

// GetStatus describes the cluster's nodes, shards, services and PFCP server. It asks all nodes at once, and needs no
// quorum: a node that does not answer is listed among the problems. The cluster is redundant if all stored data has its
// copies where they belong, and healthy if there is no problem of any kind.
func (c *Controller) GetStatus(ctx context.Context, _ *api.GetStatusRequest) (*api.Status, error) {
	var (
		survey       ribpartition.Survey // each node's report on its part of the session store
		pfcp         *api.PFCPStatus
		pfcpProblems []string
		forwarders   sync.Map // from a node's name to an *api.NodeStatus with its forwarder's figures
		calls        sync.WaitGroup
	)
	calls.Go(func() { survey = c.rib.Survey(ctx) })
	calls.Go(func() { pfcp, pfcpProblems = c.pfcpStatus(ctx) })
	for _, member := range c.rib.Meta().Members {
		calls.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, inspectTimeout)
			defer cancel()
			if node, err := c.inspect(member).GetNodeStatus(ctx, &inspectpb.GetNodeStatusRequest{}); err == nil {
				forwarders.Store(member.Name, node)
			}
		})
	}
	calls.Wait()

	meta := survey.Meta
	cluster := &api.Status{
		ClusterId: fmt.Sprintf("%08x", meta.ClusterId),
		Settings:  meta.Settings,
		Sessions:  c.countSessions(),
		Services:  c.services(),
		Pfcp:      pfcp,
	}
	var nodeProblems []string
	for _, member := range meta.Members {
		answer, _ := forwarders.LoadOrStore(member.Name, &api.NodeStatus{})
		node := answer.(*api.NodeStatus)
		node.Name, node.Address, node.Region = member.Name, member.Address, member.GetProfile().GetRegion()
		node.State, node.Detail = stateOf(member, survey), survey.Reports[member.Node()].GetTrouble()
		cluster.Nodes = append(cluster.Nodes, node)
		nodeProblems = append(nodeProblems, problemsOf(node)...)
	}
	for shard, placement := range meta.Shards {
		leader, report := survey.Leader(shard)
		replicas := failover.NodeSet(cmp.Or(report.GetVoters(), placement.Replicas)) // without a leader, as planned
		cluster.Shards = append(cluster.Shards, &api.ShardStatus{
			Id:       uint32(shard),
			Leader:   meta.Member(leader).GetName(),
			Replicas: meta.Names(replicas),
			Sessions: uint64(c.rib.RecordsIn(shard)),
		})
	}
	missingCopies := survey.Shortfalls()
	cluster.Problems = slices.Concat(nodeProblems, missingCopies, pfcpProblems)
	cluster.Redundant, cluster.Healthy = len(missingCopies) == 0, len(cluster.Problems) == 0
	return cluster, nil
}

// pfcpStatus gets the PFCP server's status from the node that should have the cluster's PFCP address. It
// returns nil if PFCP is off.
func (c *Controller) pfcpStatus(ctx context.Context) (_ *api.PFCPStatus, problems []string) {
	ctx, cancel := context.WithTimeout(ctx, inspectTimeout)
	defer cancel()
	meta := c.rib.Meta()
	address := settings.Of(meta.Settings).PFCP.Address
	if !address.IsValid() {
		return nil, nil
	}
	addressOnly := &api.PFCPStatus{Address: address.String()}
	holder := meta.Member(sessions.PFCPHolder(session.DecodeAssociationTable(meta.Annex), c.serving()))
	if holder == nil {
		return addressOnly, []string{"no node has the PFCP address"}
	}
	answer, err := c.inspect(holder).GetPFCPStatus(ctx, &inspectpb.GetPFCPStatusRequest{})
	if err != nil {
		return addressOnly, []string{fmt.Sprintf("%s does not serve PFCP: %s", holder.Name, status.Convert(err).Message())}
	}
	return answer, nil
}

// countSessions returns the number of sessions in the whole cluster.
func (c *Controller) countSessions() (total uint64) {
	for _, count := range c.rib.RecordsBySlot() {
		total += uint64(count)
	}
	return total
}

// stateOf returns the API's word for a member's state. It goes by what the operator has asked of the member
// (its Wish), and by the member's own report in the survey. The first case that applies wins.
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

// problemsOf lists the ways in which a node makes the cluster unhealthy. A node that is fully drained is no problem.
func problemsOf(node *api.NodeStatus) (problems []string) {
	if node.State != api.StateServing && node.State != api.StateDrained {
		problem := fmt.Sprintf("%s is %s: %s", node.Name, node.State, node.Detail)
		problems = append(problems, strings.TrimSuffix(problem, ": "))
	}
	for _, gateway := range node.SilentGateways {
		problems = append(problems, fmt.Sprintf("%s gets no answer from its %s", node.Name, gateway))
	}
	return problems
}
