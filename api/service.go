package api

import "slices"

// The affinities of a service.
const (
	AffinityDevice     = "device"
	AffinityConnection = "connection"
)

// DefaultIdleSeconds is the idle timeout of a service that was given none.
const DefaultIdleSeconds = 300

// Backend returns the one at an address, or nil.
func (x *Service) Backend(address string) *Backend {
	if i := slices.IndexFunc(x.GetBackends(), func(b *Backend) bool { return b.Address == address }); i >= 0 {
		return x.Backends[i]
	}
	return nil
}

// Open counts the back ends that take new states: they are healthy, and not draining.
func (x *Service) Open() (count int) {
	for _, b := range x.GetBackends() {
		if b.Healthy && b.GetWeight() > 0 {
			count++
		}
	}
	return count
}
