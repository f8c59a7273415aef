package service

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// Stored, which service.proto defines, lists a cluster's services: the addresses that it balances over back ends.
// This file reads, checks and changes that list.

// These are the limits on what an operator may set.
const (
	maxServices, maxBackendsInAll = 256, 4096
	maxWeight                     = 10_000
	maxIdleSeconds                = 7 * 24 * 3600
)

// Of decodes the services in a cluster's description. Only nodes write that field, so it is never malformed.
func Of(meta *ribpb.Meta) *Stored {
	s := &Stored{}
	_ = proto.Unmarshal(meta.Services, s)
	return s
}

// Change applies edit to the services in meta, which must be a copy that is about to be committed. Each service
// that then differs gets meta's next version as its revision. If edit fails, meta is left as it was.
func Change(meta *ribpb.Meta, edit func(*Stored) error) (changed bool, err error) {
	before, after := Of(meta), Of(meta)
	if err := edit(after); err != nil || proto.Equal(before, after) {
		return false, err
	}
	for _, s := range after.Services {
		if !proto.Equal(s, before.At(s.Address)) {
			s.Revision = meta.Version + 1
		}
	}
	meta.Services, err = proto.Marshal(after)
	return true, err
}

// At returns the service at an address, or nil. The address must be spelled as netip.Addr.String spells it.
func (s *Stored) At(address string) *api.Service {
	if i := slices.IndexFunc(s.Services, func(other *api.Service) bool { return other.Address == address }); i >= 0 {
		return s.Services[i]
	}
	return nil
}

// Delete removes a service, if it is there.
func (s *Stored) Delete(address string) {
	s.Services = slices.DeleteFunc(s.Services, func(other *api.Service) bool { return other.Address == address })
}

// ParseAddress parses the address of a service or a back end, which must be a routable unicast address.
func ParseAddress(text string) (netip.Addr, error) {
	a, err := netip.ParseAddr(text)
	if err != nil || a.Is4In6() || a.Zone() != "" || !inet.AddrFrom(a).Routable() {
		return a, fmt.Errorf("%.64q is not a unicast IP address", text)
	}
	return a, nil
}

// storedAddress parses an address that was checked before it was stored.
func storedAddress(stored string) inet.Addr {
	a, _ := netip.ParseAddr(stored)
	return inet.AddrFrom(a)
}

// compareAddresses orders stored addresses by their value, IPv4 first.
func compareAddresses(a, b string) int {
	return storedAddress(a).Netip().Compare(storedAddress(b).Netip())
}

// Set checks a service, and adds the service or replaces its back ends. Options that are not given stay as they were.
// It returns the service as it is stored. After an error, s may be partly changed and must be discarded.
func (s *Stored) Set(given *api.Service) (*api.Service, error) {
	address, err := ParseAddress(given.GetAddress())
	if err != nil {
		return nil, err
	}
	old := s.At(address.String())
	next := &api.Service{
		Address:     address.String(),
		Revision:    old.GetRevision(),
		CheckPort:   cmp.Or(given.CheckPort, new(old.GetCheckPort())),
		Affinity:    cmp.Or(given.Affinity, old.GetAffinity(), api.AffinityDevice),
		IdleSeconds: cmp.Or(given.IdleSeconds, old.GetIdleSeconds(), api.DefaultIdleSeconds),
	}
	switch {
	case next.Affinity != api.AffinityDevice && next.Affinity != api.AffinityConnection:
		return nil, fmt.Errorf("the affinity is %.64q: choose device or connection", next.Affinity)
	case old != nil && next.Affinity != old.Affinity:
		return nil, fmt.Errorf("%v has the affinity %s, and another would break its connections: delete it first", address, old.Affinity)
	case next.IdleSeconds > maxIdleSeconds:
		return nil, errors.New("the idle timeout must be a week at most")
	case *next.CheckPort > math.MaxUint16:
		return nil, fmt.Errorf("%d is not a TCP port", *next.CheckPort)
	}
	if err := addBackends(next, given.Backends, old); err != nil {
		return nil, err
	}
	s.Delete(next.Address)
	s.Services = append(s.Services, next)
	slices.SortFunc(s.Services, func(a, b *api.Service) int { return compareAddresses(a.Address, b.Address) })
	return next, s.checkWhole()
}

// addBackends checks the given back ends, and adds them to a service. A back end that the old revision of the
// service had keeps its health. A new back end starts healthy, and without a check port all back ends are healthy.
func addBackends(to *api.Service, given []*api.Backend, old *api.Service) error {
	if len(given) == 0 || len(given) > link.MaxBackends {
		return fmt.Errorf("a service needs 1 to %d back ends", link.MaxBackends)
	}
	for _, b := range given {
		address, err := ParseAddress(b.GetAddress())
		switch {
		case err != nil:
			return err
		case address.Is4() != storedAddress(to.Address).Is4():
			return fmt.Errorf("the back end %v is not of the same IP version as %s", address, to.Address)
		case to.Backend(address.String()) != nil:
			return fmt.Errorf("the back end %v is listed twice", address)
		case b.GetWeight() > maxWeight:
			return fmt.Errorf("the weight of %v must be from 0 to %d", address, maxWeight)
		}
		known := old.Backend(address.String())
		healthy := known == nil || known.Healthy || to.GetCheckPort() == 0
		weight := cmp.Or(b.Weight, new(uint32(1)))
		to.Backends = append(to.Backends, &api.Backend{Address: address.String(), Weight: weight, Healthy: healthy})
	}
	slices.SortFunc(to.Backends, func(a, b *api.Backend) int { return compareAddresses(a.Address, b.Address) })
	return nil
}

// checkWhole checks the rules that span all services: the cluster's limits, and that no service is a back end.
func (s *Stored) checkWhole() error {
	addresses, backends := map[string]bool{}, 0
	for _, service := range s.Services {
		addresses[service.Address] = true
		backends += len(service.Backends)
	}
	if len(s.Services) > maxServices || backends > maxBackendsInAll {
		return fmt.Errorf("a cluster takes up to %d services, with %d back ends in all", maxServices, maxBackendsInAll)
	}
	for _, service := range s.Services {
		for _, b := range service.Backends {
			if addresses[b.Address] {
				return fmt.Errorf("%s cannot be both a service and a back end", b.Address)
			}
		}
	}
	return nil
}

// Specs returns the services in the form that the forwarder takes, with only their healthy back ends.
func (s *Stored) Specs() (specs []link.Service) {
	for _, service := range s.Services {
		spec := link.Service{
			Address:      storedAddress(service.Address),
			Revision:     service.Revision,
			ByConnection: service.Affinity == api.AffinityConnection,
			IdleTimeout:  time.Duration(service.IdleSeconds) * time.Second,
		}
		for _, b := range service.Backends {
			if b.Healthy {
				spec.Backends = append(spec.Backends, link.Backend{Address: storedAddress(b.Address), Weight: int(b.GetWeight())})
			}
		}
		specs = append(specs, spec)
	}
	return specs
}

// WithConnectionCounts fills in how many connections to each back end the forwarder knows of, and returns the services.
func (s *Stored) WithConnectionCounts(forwarder link.Forwarder) []*api.Service {
	counts := link.Ask(forwarder, link.CountConnections{}).ByBackend
	for _, service := range s.Services {
		for _, backend := range service.Backends {
			backend.Connections = uint64(counts[[2]inet.Addr{storedAddress(service.Address), storedAddress(backend.Address)}])
		}
	}
	return s.Services
}
