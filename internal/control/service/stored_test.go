package service

import (
	"strings"
	"testing"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// serviceOf returns a service with back ends, and with no option set.
func serviceOf(address string, backends ...string) *api.Service {
	s := &api.Service{Address: address}
	for _, backend := range backends {
		s.Backends = append(s.Backends, &api.Backend{Address: backend})
	}
	return s
}

// set stores a service in the next version of meta, as the API does.
func set(meta *ribpb.Meta, s *api.Service) (changed bool, err error) {
	meta.Version++
	return Change(meta, func(stored *Stored) error {
		_, err := stored.Set(s)
		return err
	})
}

func TestMistakesAreNamedAndChangeNothing(t *testing.T) {
	meta := &ribpb.Meta{}
	_, _ = set(meta, serviceOf("198.18.3.1", "198.18.2.2"))
	with := func(change func(*api.Service)) *api.Service {
		s := serviceOf("198.18.3.1", "198.18.2.2")
		change(s)
		return s
	}
	for reason, s := range map[string]*api.Service{
		"not a unicast":      nil,
		"\"224.0.0.1\" is":   serviceOf("198.18.3.1", "224.0.0.1"),
		"1 to 256 back ends": serviceOf("198.18.3.1"),
		"same IP version":    serviceOf("198.18.3.1", "2001:db8:2::2"),
		"listed twice":       serviceOf("2001:db8:3::1", "2001:db8:2::2", "2001:DB8:2:0::2"),
		"both a service and": serviceOf("198.18.2.2", "198.18.2.3"),
		"device or":          with(func(s *api.Service) { s.Affinity = "sticky" }),
		"delete it first":    with(func(s *api.Service) { s.Affinity = api.AffinityConnection }),
		"from 0 to 10000":    with(func(s *api.Service) { s.Backends[0].Weight = new(uint32(10_001)) }),
		"not a TCP port":     with(func(s *api.Service) { s.CheckPort = new(uint32(70_000)) }),
		"a week at most":     with(func(s *api.Service) { s.IdleSeconds = 1e6 }),
	} {
		before := string(meta.Services)
		_, err := set(meta, s)
		if err == nil || !strings.Contains(err.Error(), reason) || string(meta.Services) != before {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
}

func TestSettingAgainKeepsOptionsAndHealth(t *testing.T) {
	meta, s := &ribpb.Meta{}, serviceOf("198.18.3.1", "198.18.2.3", "198.18.2.2")
	s.CheckPort, s.Affinity, s.IdleSeconds = new(uint32(80)), api.AffinityConnection, 9
	_, _ = set(meta, s)
	_, _ = Change(meta, func(stored *Stored) error {
		streaks{
			endpointOf(s, s.Backends[0]): -downAfter,
			endpointOf(s, s.Backends[1]): 1 - downAfter,
		}.updateHealth(stored, func(*api.Service, *api.Backend) {})
		return nil
	})
	// One back end is now unhealthy. Setting the same back ends, without options, must leave it so.
	changed, err := set(meta, serviceOf("198.18.3.1", "198.18.2.2", "198.18.2.3"))
	if changed || err != nil || Of(meta).Services[0].AcceptingBackends() != 1 {
		t.Errorf("changed: %v, %v; %v", changed, err, Of(meta))
	}
	// Turning the checks off makes all back ends healthy, in a new revision.
	revision := Of(meta).Services[0].Revision
	s.CheckPort = new(uint32(0))
	_, err = set(meta, s)
	if err != nil || Of(meta).Services[0].AcceptingBackends() != 2 || Of(meta).Services[0].Revision <= revision {
		t.Errorf("without checks: %v, %v", Of(meta), err)
	}
}
