package service

import (
	"context"
	"time"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// A health check is a TCP probe: the forwarder sends a SYN to a back end's check port, on the core link (N6, SGi).

const (
	// A back end becomes healthy after upAfter answered probes in a row, and unhealthy after downAfter unanswered ones.
	upAfter, downAfter = 2, 3
	// storeHealthTimeout is how long storing a change of health waits for a quorum.
	storeHealthTimeout = 5 * time.Second
)

// streaks holds how many probes in a row each endpoint has answered. A negative number counts unanswered probes.
type streaks map[link.Endpoint]int

// endpointOf returns the address and port at which a service's back end is probed. The port is 0 if it is not probed.
func endpointOf(service *api.Service, backend *api.Backend) link.Endpoint {
	return link.Endpoint{Address: storedAddress(backend.Address), Port: uint16(service.GetCheckPort())}
}

// updateHealth changes the health of each back end whose streak is long enough, and then calls changed for that back end.
func (s streaks) updateHealth(stored *Stored, changed func(*api.Service, *api.Backend)) {
	for _, service := range stored.Services {
		for _, backend := range service.Backends {
			streak := s[endpointOf(service, backend)]
			if backend.Healthy && streak <= -downAfter || !backend.Healthy && streak >= upAfter {
				backend.Healthy = !backend.Healthy
				changed(service, backend)
			}
		}
	}
}

// checkHealth probes the back ends in rounds until ctx ends, and stores each change of their health.
func (k *Keeper) checkHealth(ctx context.Context) {
	var current streaks
	for ctx.Err() == nil {
		current = k.probeRound(ctx, current)
		anyChanged := false
		current.updateHealth(Of(k.node.RIB.Meta()), func(service *api.Service, backend *api.Backend) {
			anyChanged = true
			k.node.Log.Warn().Str("service", service.Address).Str("backend", backend.Address).
				Bool("healthy", backend.Healthy).Msg("a back end's health changed")
		})
		if anyChanged {
			k.storeHealth(ctx, current)
		}
	}
}

// isProber reports whether this node probes for the whole cluster, as the first (by index) of the nodes that take
// traffic. A node that has lost its own core link stops serving, and so does not blame the back ends for their silence.
func (k *Keeper) isProber() bool { return firstNode(k.node.Serving()) == k.node.RIB.Self() }

// probeRound probes each endpoint once, waits for the setting service.check_interval, and
// returns the new streaks. On a node that is not the prober, it only waits, and returns nil.
func (k *Keeper) probeRound(ctx context.Context, before streaks) streaks {
	meta, after := k.node.RIB.Meta(), streaks{}
	for _, service := range Of(meta).Services {
		for _, backend := range service.Backends {
			endpoint := endpointOf(service, backend)
			if endpoint.Port == 0 || after[endpoint] != 0 || !k.isProber() { // services may share an endpoint
				continue
			}
			if err := k.node.Forwarder.Order(ctx, link.ProbeTCP{Endpoint: endpoint}); err == nil {
				after[endpoint] = min(before[endpoint], 0) - 1 // unanswered, unless the loop below finds an answer
			}
		}
	}
	pause.For(ctx, settings.Of(meta.Settings).CheckInterval)
	for _, endpoint := range link.Ask(k.node.Forwarder, link.TakeTCPAnswers{}) {
		if after[endpoint] < 0 {
			after[endpoint] = max(before[endpoint], 0) + 1
		}
	}
	if !k.isProber() {
		return nil
	}
	return after
}

// storeHealth writes the back ends' health to the cluster's description. If that fails, the next round tries again.
func (k *Keeper) storeHealth(ctx context.Context, current streaks) {
	ctx, cancel := context.WithTimeout(ctx, storeHealthTimeout)
	defer cancel()
	_, err := k.node.RIB.ChangeMeta(ctx, func(meta *ribpb.Meta) error {
		_, err := Change(meta, func(stored *Stored) error {
			current.updateHealth(stored, func(*api.Service, *api.Backend) {})
			return nil
		})
		return err
	})
	if err != nil {
		k.node.Log.Warn().Err(err).Msg("cannot store the back ends' health yet")
	}
}
