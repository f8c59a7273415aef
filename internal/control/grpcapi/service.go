package grpcapi

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/inspectpb"
	"github.com/bricks/bricks/internal/control/service"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// A service is an address whose connections the cluster balances over back-end servers.
// The services are stored in the cluster's description (Meta), which every node follows.

// applyTimeout is how long a change of services waits for the serving nodes to apply it.
const applyTimeout = 2 * time.Second

// SetService adds a service or changes it, and returns the service as it is stored.
func (c *Controller) SetService(ctx context.Context, request *api.SetServiceRequest) (*api.SetServiceResponse, error) {
	var address string // in its canonical spelling
	changed, err := c.changeServices(ctx, func(meta *ribpb.Meta, stored *service.Stored) error {
		updated, err := stored.Set(request.Service)
		if err != nil {
			return invalidArgument(err)
		}
		address = updated.Address
		return checkServiceConflicts(meta, updated)
	})
	if err != nil {
		return nil, err
	}
	current := &service.Stored{Services: c.services()}
	return &api.SetServiceResponse{Service: current.At(address), Changed: changed}, nil
}

// DeleteService removes the service at an address. If there is none, the error is NOT_FOUND.
func (c *Controller) DeleteService(ctx context.Context, request *api.DeleteServiceRequest) (*api.DeleteServiceResponse, error) {
	address, err := service.ParseAddress(request.Address)
	if err != nil {
		return nil, invalidArgument(err)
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

// ListServices returns the services from this node's copy of the cluster's description, so it needs no quorum.
func (c *Controller) ListServices(context.Context, *api.ListServicesRequest) (*api.ListServicesResponse, error) {
	return &api.ListServicesResponse{Services: c.services()}, nil
}

// services returns the stored services, with the numbers of connections that this node's forwarder knows of.
func (c *Controller) services() []*api.Service {
	return service.Of(c.rib.Meta()).WithConnectionCounts(c.forwarder)
}

// changeServices stores an edit of the services, and reports whether it changed anything. It returns
// once the serving nodes have applied the result, or have had applyTimeout to do so.
func (c *Controller) changeServices(ctx context.Context, edit func(*ribpb.Meta, *service.Stored) error) (changed bool, err error) {
	err = c.sessions.ChangeMeta(ctx, func(meta *ribpb.Meta) error {
		differs, err := service.Change(meta, func(stored *service.Stored) error { return edit(meta, stored) })
		changed = changed || differs // the edit may run again after it has taken effect
		return err
	})
	if err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, applyTimeout)
	defer cancel()
	meta := c.rib.Meta()
	var calls sync.WaitGroup
	for node := range (c.serving() & meta.Joined()).All() {
		calls.Go(func() {
			// The change is stored, so it is no error if a node is late.
			_, _ = c.inspect(meta.Member(node)).AwaitMeta(ctx, &inspectpb.AwaitMetaRequest{Version: meta.Version})
		})
	}
	calls.Wait()
	return changed, nil
}

// checkServiceConflicts returns an error if a service conflicts with the cluster's settings, or uses one of
// the cluster's own addresses.
func checkServiceConflicts(meta *ribpb.Meta, services ...*api.Service) error {
	parsed := settings.Of(meta.Settings)
	own := ownAddresses(meta, parsed)
	for _, s := range services {
		address, _ := service.ParseAddress(s.Address) // Stored.Set has checked it
		for _, prefix := range parsed.Protected {
			if prefix.Contains(address) {
				const format = "subscribers could not reach the service %v, since the setting protected has %v"
				return failedPrecondition(format, address, prefix)
			}
		}
		if parsed.FlowKeys {
			return failedPrecondition("services need the setting downlink_key to be ue")
		}
		for _, used := range own {
			if used == address || s.Backend(used.String()) != nil {
				const format = "%v is one of the cluster's own addresses, and so cannot be part of the service %v"
				return failedPrecondition(format, used, address)
			}
		}
	}
	return nil
}

// ownAddresses returns the cluster's GTP-U and PFCP addresses, and each node's addresses on all of its networks.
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
