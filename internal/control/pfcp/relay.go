package pfcp

import (
	"context"
	"errors"
	"net/netip"

	"github.com/bricks/bricks/internal/control/pfcp/pfcppb"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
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
	err := r.Forwarder.Order(ctx, link.Quiesce{})
	for _, t := range request.Tunnels {
		if err == nil {
			err = r.Forwarder.Order(ctx, link.SendEndMarker{Tunnel: session.Tunnel{Peer: addrOf(t.Peer), TEID: t.Teid}, QFI: uint8(t.Qfi)})
		}
	}
	return &pfcppb.EndTunnelsResponse{}, err
}

func (r relay) ListPaths(context.Context, *pfcppb.ListPathsRequest) (*pfcppb.ListPathsResponse, error) {
	if !r.attached.Load() {
		return nil, errStarting
	}
	response := &pfcppb.ListPathsResponse{}
	for _, path := range link.Ask(r.Forwarder, link.ListPaths{}) {
		response.Paths = append(response.Paths, &pfcppb.Path{Peer: path.Peer.Netip().AsSlice(), Association: path.Association})
	}
	return response, nil
}

func addrOf(raw []byte) inet.Addr {
	a, _ := netip.AddrFromSlice(raw)
	return inet.AddrFrom(a)
}
