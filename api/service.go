package api

import "slices"

// A Service is an address whose traffic is spread over servers, its back ends. These are the values of
// Service.Affinity, which says what stays with one back end.
const (
	AffinityDevice     = "device"     // all connections from one IPv4 address or IPv6 /64
	AffinityConnection = "connection" // each connection by itself
)

// DefaultIdleSeconds is the idle timeout of a service that was given none.
const DefaultIdleSeconds = 300

// Backend returns the service's back end with the given address, or nil.
func (x *Service) Backend(address string) *Backend {
	if i := slices.IndexFunc(x.GetBackends(), func(b *Backend) bool { return b.Address == address }); i >= 0 {
		return x.Backends[i]
	}
	return nil
}

// AcceptingBackends counts the back ends that take new devices or connections: they
// are healthy, and their weight is above 0.
func (x *Service) AcceptingBackends() (count int) {
	for _, b := range x.GetBackends() {
		if b.Healthy && b.GetWeight() > 0 {
			count++
		}
	}
	return count
}
