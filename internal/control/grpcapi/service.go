package grpcapi

import (
	"context"
	"net/netip"
	"slices"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/inspectpb"
	"github.com/bricks/bricks/internal/control/service"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// changeServices returns once the serving nodes have the result, or have had two seconds for it.
func (c *Controller) changeServices(ctx context.Context, edit func(*ribpb.Meta, *service.Stored) error) (changed bool, err error) {
	err = c.sessions.ChangeMeta(ctx, func(meta *ribpb.Meta) error {
		differs, err := service.Change(meta, func(stored *service.Stored) error { return edit(meta, stored) })
		changed = changed || differs // perhaps in an earlier round, which took effect
		return err
	})
	if err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, 4*inspectTimeout)
	defer cancel()
	meta := c.rib.Meta()
	var calls sync.WaitGroup
	for node := range (c.serving() & meta.Joined()).All() {
		calls.Go(func() {
			_, _ = inspectpb.NewInspectClient(
				c.rib.Connection(meta.Member(node)),
			).AwaitMeta(
				ctx,
				&inspectpb.AwaitMetaRequest{Version: meta.Version},
			)
		})
	}
	calls.Wait()
	return changed, nil
}

// SetService implements [api.ServicesServer].
func (c *Controller) SetService(ctx context.Context, request *api.SetServiceRequest) (*api.SetServiceResponse, error) {
	var address string
	changed, err := c.changeServices(ctx, func(meta *ribpb.Meta, stored *service.Stored) error {
		set, err := stored.Set(request.Service)
		if err != nil {
			return invalid(err)
		}
		address = set.Address
		return checkAgainst(meta, set)
	})
	if err != nil {
		return nil, err
	}
	return &api.SetServiceResponse{Service: (&service.Stored{Services: c.services()}).At(address), Changed: changed}, nil
}

// checkAgainst refuses services that the settings or the nodes' own addresses stand in the way of.
func checkAgainst(meta *ribpb.Meta, services ...*api.Service) error {
	parsed := settings.Of(meta.Settings)
	own := ownAddresses(meta, parsed)
	for _, s := range services {
		address, _ := service.ParseAddress(s.Address)
		if i := slices.IndexFunc(parsed.Protected, func(p netip.Prefix) bool { return p.Contains(address) }); i >= 0 {
			return refuse("subscribers could not reach the service %v, since the setting protected has %v", address, parsed.Protected[i])
		} else if parsed.FlowKeys {
			return refuse("services need the setting downlink_key to be ue")
		}
		for _, a := range own {
			if a == address || s.Backend(a.String()) != nil {
				return refuse("%v is one of the cluster's own addresses, and so cannot be part of the service %v", a, address)
			}
		}
	}
	return nil
}

func ownAddresses(meta *ribpb.Meta, parsed settings.Settings) []netip.Addr {
	own := append(slices.Clone(parsed.GTPU), parsed.PFCP.Address.Addr())
	for _, member := range meta.Members {
		control, _ := netip.ParseAddrPort(member.Address)
		own = append(own, control.Addr())
		for _, addresses := range settings.LinkAddresses(member.Profile) {
			own = append(own, addresses...)
		}
	}
	return own
}

// DeleteService implements [api.ServicesServer].
func (c *Controller) DeleteService(ctx context.Context, request *api.DeleteServiceRequest) (*api.DeleteServiceResponse, error) {
	address, err := service.ParseAddress(request.Address)
	if err != nil {
		return nil, invalid(err)
	}
	changed, err := c.changeServices(ctx, func(_ *ribpb.Meta, stored *service.Stored) error {
		stored.Delete(address.String())
		return nil
	})
	if err == nil && !changed {
		err = status.Errorf(codes.NotFound, "there is no service at %v", address)
	}
	return &api.DeleteServiceResponse{}, err
}

// ListServices implements [api.ServicesServer]. It needs no quorum.
func (c *Controller) ListServices(context.Context, *api.ListServicesRequest) (*api.ListServicesResponse, error) {
	return &api.ListServicesResponse{Services: c.services()}, nil
}

func (c *Controller) services() []*api.Service { return service.Of(c.rib.Meta()).Counted(c.forwarder) }
