package node

import (
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
)

// maxCallsPerConnection is how many calls one API connection may have under way.
const maxCallsPerConnection = 1024

// newAPIServer returns the gRPC server of the public API, with health checks and reflection.
// Its interceptors count, authorize and audit the calls.
func (n *Node) newAPIServer() *grpc.Server {
	server := grpc.NewServer(
		grpc.MaxRecvMsgSize(api.MaxMessageSize),
		grpc.MaxConcurrentStreams(maxCallsPerConnection),
		grpc.WaitForHandlers(true),
		grpc.InTapHandle(n.authorizeHeaders),
		grpc.ChainUnaryInterceptor(n.callMetrics.interceptUnary, n.authorizeUnary),
		grpc.ChainStreamInterceptor(n.callMetrics.interceptStream, n.authorizeStream),
	)
	api.RegisterSessionsServer(server, n.controller)
	api.RegisterClusterServer(server, n.controller)
	api.RegisterServicesServer(server, n.controller)
	grpc_health_v1.RegisterHealthServer(server, n.healthServer)
	reflection.Register(server)
	const serving = false // until the node takes traffic
	n.setHealthStatus(serving)
	return server
}

// requireStarted refuses Bricks' own calls until the node has joined its cluster.
// Health checks and reflection work from the start.
func (n *Node) requireStarted(method string) error {
	if n.started.Load() || !strings.HasPrefix(method, "/bricks.") {
		return nil
	}
	return status.Errorf(codes.Unavailable, "%s has not joined its cluster yet: %s", n.config.Name, n.rib.Waiting())
}

// setHealthStatus sets the answer to gRPC health checks, for the whole server and for each service.
func (n *Node) setHealthStatus(serving bool) {
	state := grpc_health_v1.HealthCheckResponse_NOT_SERVING
	if serving {
		state = grpc_health_v1.HealthCheckResponse_SERVING
	}
	const wholeServer = ""
	for _, service := range []string{
		wholeServer, api.Sessions_ServiceDesc.ServiceName, api.Cluster_ServiceDesc.ServiceName, api.Services_ServiceDesc.ServiceName,
	} {
		n.healthServer.SetServingStatus(service, state)
	}
}
