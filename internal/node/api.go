package node

import (
	"context"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/internal/control/inspectpb"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/dataplane/link"
)

// maxCalls is how many calls one connection may have under way.
const maxCalls = 1024

func (n *Node) newAPIServer() *grpc.Server {
	server := grpc.NewServer(
		grpc.MaxRecvMsgSize(api.MaxMessageSize), grpc.MaxConcurrentStreams(maxCalls), grpc.WaitForHandlers(true),
		grpc.InTapHandle(n.screen),
		grpc.ChainUnaryInterceptor(n.timings.call, n.guardCall), grpc.ChainStreamInterceptor(n.timings.stream, n.guardStream))
	api.RegisterSessionsServer(server, n.controller)
	api.RegisterClusterServer(server, n.controller)
	api.RegisterServicesServer(server, n.controller)
	grpc_health_v1.RegisterHealthServer(server, n.health)
	reflection.Register(server)
	n.setHealth(false)
	return server
}

// admit keeps calls from the controller until the node has joined.
func (n *Node) admit(method string) error {
	if n.started.Load() || !strings.HasPrefix(method, "/bricks.") {
		return nil
	}
	return status.Errorf(codes.Unavailable, "%s has not joined its cluster yet: %s", n.config.Name, n.rib.Waiting())
}

func (n *Node) setHealth(serving bool) {
	state := grpc_health_v1.HealthCheckResponse_NOT_SERVING
	if serving {
		state = grpc_health_v1.HealthCheckResponse_SERVING
	}
	for _, service := range []string{"", api.Sessions_ServiceDesc.ServiceName, api.Cluster_ServiceDesc.ServiceName, api.Services_ServiceDesc.ServiceName} {
		n.health.SetServingStatus(service, state)
	}
}

// inspector answers the controllers of all nodes.
type inspector struct {
	inspectpb.UnimplementedInspectServer
	*Node
}

func (i inspector) GetNodeStatus(context.Context, *inspectpb.GetNodeStatusRequest) (*api.NodeStatus, error) {
	if !i.started.Load() {
		return &api.NodeStatus{}, nil
	}
	return i.status(link.Ask(i.forwarder, link.GetStats{})), nil
}

func (n *Node) status(stats link.Stats) *api.NodeStatus {
	counters, size := &stats.Counters, &stats.Size
	view, self := n.forwarder.Health().View, n.rib.Self()
	s := &api.NodeStatus{
		FibEntries: uint64(size.FIBEntries), FibBytes: uint64(size.FIBBytes), GptBytes: uint64(size.GPTBytes), Drops: map[string]uint64{},
		StandsInFor: n.rib.Meta().Names(view.Claims &^ failover.SetOf(self)), SilentGateways: stats.SilentGateways,
		GptEngines: stats.GPTEngines, Simd: simd.InUse().String(),
	}
	handlers, held := sessions.NewDirectory(n.rib.Meta(), n.serving()), n.rib.Meta().SlotsHeldBy(self)
	for slot, count := range size.SessionsBySlot {
		if handlers.Handler(uint8(slot)) == n.config.Name {
			s.Sessions += uint64(count)
		} else if held.Has(uint8(slot)) {
			s.StandbySessions += uint64(count)
		}
	}
	for hops := range interconnect.MaxHops + 1 {
		s.PacketsByHops = append(
			s.PacketsByHops,
			counters.Forwarded[interconnect.Downlink][hops]+counters.Forwarded[interconnect.Uplink][hops],
		)
	}
	s.PacketsTo = map[string]uint64{}
	for _, member := range n.rib.Meta().Members {
		if member.Node() != self {
			s.PacketsTo[member.Name] = counters.Crossed[member.Node()]
		}
	}
	for reason, count := range counters.Drops {
		if count > 0 {
			s.Drops[link.Drop(reason).String()] = count
		}
	}
	return s
}

func (i inspector) SaveUsage(ctx context.Context, request *inspectpb.SaveUsageRequest) (*inspectpb.SaveUsageResponse, error) {
	if !i.started.Load() {
		return &inspectpb.SaveUsageResponse{}, nil
	}
	return &inspectpb.SaveUsageResponse{}, i.usage.Save(ctx, request.Ids...)
}

func (i inspector) AwaitMeta(ctx context.Context, request *inspectpb.AwaitMetaRequest) (*inspectpb.AwaitMetaResponse, error) {
	for changed := i.rib.MetaChanged(); i.rib.Meta().GetVersion() < request.Version; {
		select {
		case <-changed:
			changed = i.rib.MetaChanged()
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return &inspectpb.AwaitMetaResponse{}, nil
}

func (i inspector) GetPFCPStatus(context.Context, *inspectpb.GetPFCPStatusRequest) (*api.PFCPStatus, error) {
	return i.pfcp.Status()
}
