package pfcp

import (
	"context"
	"errors"

	"github.com/bricks/bricks/internal/control/pfcp/pfcppb"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// relay is the gRPC service by which the PFCP server of any node uses this node's PFCP socket or its forwarder.
type relay struct {
	pfcppb.UnimplementedRelayServer
	server *Server
}

// errStarting answers a call that arrives before the server has a forwarder.
var errStarting = errors.New("the node is starting")

// Send sends a PFCP request once to an association's SMF, and returns the response's Cause.
// It fails unless this node holds the PFCP address.
func (r relay) Send(ctx context.Context, request *pfcppb.SendRequest) (*pfcppb.SendResponse, error) {
	if !r.server.HoldsAddress() {
		return nil, errors.New("the PFCP address is on another node")
	}
	association := r.server.state().associations.Numbered(request.Association)
	if association == nil {
		return nil, errors.New("there is no such association")
	}
	response, err := r.server.requestOnce(ctx, smfAddress(association), request.Message)
	if err != nil {
		return nil, err
	}
	return &pfcppb.SendResponse{Cause: uint32(causeOf(response))}, nil
}

// EndTunnels sends an End Marker into each tunnel (TS 29.281, 7.3.2), behind the packets that this node
// still has for that tunnel.
func (r relay) EndTunnels(ctx context.Context, request *pfcppb.EndTunnelsRequest) (*pfcppb.EndTunnelsResponse, error) {
	if !r.server.attached.Load() {
		return nil, errStarting
	}
	if err := r.server.Forwarder.Order(ctx, link.Quiesce{}); err != nil {
		return nil, err
	}
	for _, tunnel := range request.Tunnels {
		marker := link.SendEndMarker{Tunnel: session.Tunnel{Peer: inetAddress(tunnel.Peer), TEID: tunnel.Teid}, QFI: uint8(tunnel.Qfi)}
		if err := r.server.Forwarder.Order(ctx, marker); err != nil {
			return nil, err
		}
	}
	return &pfcppb.EndTunnelsResponse{}, nil
}

// ListPaths returns the GTP-U peers of the PFCP sessions in this node's forwarding table (FIB).
func (r relay) ListPaths(context.Context, *pfcppb.ListPathsRequest) (*pfcppb.ListPathsResponse, error) {
	if !r.server.attached.Load() {
		return nil, errStarting
	}
	response := &pfcppb.ListPathsResponse{}
	for _, path := range link.Ask(r.server.Forwarder, link.ListPaths{}) {
		response.Paths = append(response.Paths, &pfcppb.Path{Peer: path.Peer.Netip().AsSlice(), Association: path.Association})
	}
	return response, nil
}

// inetAddress decodes an IP address of 4 or 16 bytes, as a protobuf message holds it.
func inetAddress(raw []byte) inet.Addr { return inet.AddrFrom(session.NetipAddress(raw)) }
