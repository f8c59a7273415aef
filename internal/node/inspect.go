package node

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/internal/control/inspectpb"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/keyhash"
)

// inspectServer implements the Inspect service. A node that answers an API call uses that service
// to ask each node, itself included, for what only that node knows.
type inspectServer struct {
	inspectpb.UnimplementedInspectServer
	*Node
}

// errStarting refuses a call that needs the forwarder before the node has started.
var errStarting = status.Error(codes.FailedPrecondition, "it is starting")

// GetNodeStatus returns the forwarder's part of the node's status, which is empty until the node has started.
func (s inspectServer) GetNodeStatus(context.Context, *inspectpb.GetNodeStatusRequest) (*api.NodeStatus, error) {
	if !s.started.Load() {
		return &api.NodeStatus{}, nil
	}
	return s.forwarderStatus(link.Ask(s.forwarder, link.GetStats{})), nil
}

// forwarderStatus puts the forwarder's table sizes and packet counters in the API's form.
func (n *Node) forwarderStatus(stats link.Stats) *api.NodeStatus {
	counters, size := &stats.Counters, &stats.Size
	view, self := n.forwarder.Health().View, n.rib.Self()
	result := &api.NodeStatus{
		FibEntries:     uint64(size.FIBEntries),
		FibBytes:       uint64(size.FIBBytes),
		GptBytes:       uint64(size.GPTBytes),
		GptEngines:     stats.GPTEngines,
		Simd:           simd.InUse().String(),
		StandsInFor:    n.rib.Meta().Names(view.Claims &^ failover.SetOf(self)),
		SilentGateways: stats.SilentGateways,
		PacketsTo:      map[string]uint64{},
		Drops:          map[string]uint64{},
	}
	directory, heldSlots := sessions.NewDirectory(n.rib.Meta(), n.servingNodes()), n.rib.Meta().SlotsHeldBy(self)
	for slot, count := range size.SessionsBySlot {
		if directory.Handler(uint8(slot)) == n.config.Name {
			result.Sessions += uint64(count)
		} else if heldSlots.Has(uint8(slot)) {
			result.StandbySessions += uint64(count)
		}
	}
	for hops := range interconnect.MaxHops + 1 {
		bothDirections := counters.Forwarded[interconnect.Downlink][hops] + counters.Forwarded[interconnect.Uplink][hops]
		result.PacketsByHops = append(result.PacketsByHops, bothDirections)
	}
	for _, member := range n.rib.Meta().Members {
		if member.Node() != self {
			result.PacketsTo[member.Name] = counters.Crossed[member.Node()]
		}
	}
	for reason, count := range counters.Drops {
		if count > 0 {
			result.Drops[link.Drop(reason).String()] = count
		}
	}
	return result
}

// Probe looks up keys (TEIDs and UE addresses) as forwarding would, and says to which node each key's packets go. The
// GPT gives a key's slot, a group of sessions that one node handles, and this node's FIB gives the key's session.
func (s inspectServer) Probe(_ context.Context, request *inspectpb.ProbeRequest) (*inspectpb.ProbeResponse, error) {
	if !s.started.Load() {
		return nil, errStarting
	}
	view, meta := s.forwarder.Health().View, s.rib.Meta()
	response := &inspectpb.ProbeResponse{Current: view.Current}
	for _, key := range request.Keys {
		found := link.Ask(s.forwarder, link.Probe{Key: keyhash.Key{Hi: key.Hi, Lo: key.Lo}})
		answer := &inspectpb.ProbeResponse_Answer{Session: found.ID}
		if found.Slot == gpt.Absent { // the GPT knows that no session has the key, so the packet goes no further
			answer.Filtered, answer.SteersTo = true, s.config.Name
		} else {
			answer.Slot, answer.SteersTo = uint32(found.Slot), meta.Member(view.Steer[uint8(found.Slot)]).GetName()
		}
		response.Answers = append(response.Answers, answer)
	}
	return response, nil
}

// SaveUsage returns once all that this node has counted for the given sessions is in the RIB, the session store.
func (s inspectServer) SaveUsage(ctx context.Context, request *inspectpb.SaveUsageRequest) (*inspectpb.SaveUsageResponse, error) {
	if !s.started.Load() {
		return &inspectpb.SaveUsageResponse{}, nil
	}
	return &inspectpb.SaveUsageResponse{}, s.usage.Save(ctx, request.Ids...)
}

// AwaitMeta returns once this node has applied the given version of the cluster's description (Meta), or a later one.
func (s inspectServer) AwaitMeta(ctx context.Context, request *inspectpb.AwaitMetaRequest) (*inspectpb.AwaitMetaResponse, error) {
	for {
		changed := s.rib.MetaChanged() // taken before the version is read, so that no change is missed
		if s.rib.Meta().GetVersion() >= request.Version {
			return &inspectpb.AwaitMetaResponse{}, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// GetPFCPStatus returns the PFCP server's status. Callers ask the node that has the PFCP address.
func (s inspectServer) GetPFCPStatus(context.Context, *inspectpb.GetPFCPStatusRequest) (*api.PFCPStatus, error) {
	return s.pfcp.Status()
}
