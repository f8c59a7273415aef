package pfcp

import (
	"context"
	"errors"
	"net/netip"

	"github.com/bricks/bricks/internal/control/pfcp/pfcppb"
	"github.com/bricks/bricks/internal/dataplane"
	"github.com/bricks/bricks/internal/inet"
)

// relay answers the servers of all nodes.
type relay struct {
	pfcppb.UnimplementedRelayServer
	*Server
}

var errStarting = errors.New("the node is starting")

func (r relay) Send(ctx context.Context, request *pfcppb.SendRequest) (*pfcppb.SendResponse, error) {
	if !r.Holds() {
		return nil, errors.New("the PFCP address is on another node")
	}
	a := r.state().annex.Numbered(request.Association)
	if a == nil {
		return nil, errors.New("there is no such association")
	}
	response, err := r.ask(ctx, addressOf(a), request.Message)
	if err != nil {
		return nil, err
	}
	return &pfcppb.SendResponse{Cause: uint32(causeOf(response))}, nil
}

func (r relay) EndTunnels(ctx context.Context, request *pfcppb.EndTunnelsRequest) (*pfcppb.EndTunnelsResponse, error) {
	if !r.attached.Load() {
		return nil, errStarting
	}
	err := r.Plane.Quiesce(ctx)
	for _, t := range request.Tunnels {
		if err == nil {
			err = r.Plane.SendEndMarker(ctx, dataplane.Tunnel{Peer: addrOf(t.Peer), TEID: t.Teid}, uint8(t.Qfi))
		}
	}
	return &pfcppb.EndTunnelsResponse{}, err
}

func (r relay) ListPaths(context.Context, *pfcppb.ListPathsRequest) (*pfcppb.ListPathsResponse, error) {
	if !r.attached.Load() {
		return nil, errStarting
	}
	response := &pfcppb.ListPathsResponse{}
	for _, path := range r.Tables.Paths() {
		response.Paths = append(response.Paths, &pfcppb.Path{Peer: path.Peer.Netip().AsSlice(), Association: path.Association})
	}
	return response, nil
}

func addrOf(raw []byte) inet.Addr {
	a, _ := netip.AddrFromSlice(raw)
	return inet.AddrFrom(a)
}
