package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"time"

	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
)

// ServiceOptions describe a run of [Services].
type ServiceOptions struct {
	States []int // the numbers of connections to measure at; Concury (Shi et al., 2019) calls them states
	Rounds int
	Step   func() // is called after each number of connections
}

// Services measures the load balancer on one core, with one service: an address whose connections are spread over
// servers, its back ends. It times a connection's first and later packets, a change of the back ends' weights, and the
// lookups of the service's table beside those of a hash table of digests.
func Services(ctx context.Context, o ServiceOptions) ([]Figure, error) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	var samples Samples
	for _, connections := range o.States {
		b := &serviceBenchmark{samples: &samples, balancer: balancer.New(hasher), connections: connections}
		if err := b.measureFirstPackets(); err != nil {
			return nil, err
		}
		for range o.Rounds * trialsPerRound {
			if err := cmp.Or(b.measureWeightChange(), ctx.Err()); err != nil {
				return nil, err
			}
			err := cmp.Or(b.measureLookups(balancer.BurstSize), b.measureLookups(lookupBatch), b.measureLookups(1), b.measureLaterPackets())
			if err != nil {
				return nil, err
			}
		}
		o.Step()
	}
	return samples.Figures(), nil
}

// newServices returns count services with connection affinity, each with so many back ends of equal weight.
// Services start at 192.0.2.0 and back ends at 172.16.0.0, far from the addresses of the benchmarks' usual traffic.
func newServices(count, backends int) (services []link.Service) {
	for i := range uint32(count) {
		service := link.Service{Address: inet.Addr4(0xc0000200 + i), Revision: 1, ByConnection: true, IdleTimeout: time.Hour}
		for j := range uint32(backends) {
			service.Backends = append(service.Backends, link.Backend{Address: inet.Addr4(0xac100000 + i<<8 + j), Weight: 1})
		}
		services = append(services, service)
	}
	return services
}

// serviceBenchmark measures one balancer, with one service and a fixed number of connections.
// It identifies a back end by the last byte of its address.
type serviceBenchmark struct {
	samples     *Samples
	balancer    *balancer.Balancer
	connections int
	service     link.Service

	flows []inet.Flow // one for each connection
	// data has the connections' keys, in the order of flows. Its answers are the back ends that their first packets got.
	data    dataset
	digests digestTable // the baseline, with the same content
}

// pool returns the service as the balancer now has it, with its back ends and its lookup table.
func (b *serviceBenchmark) pool() *balancer.Pool {
	return b.balancer.Directory().Service(b.service.Address)
}

func (b *serviceBenchmark) record(what, who, unit string, value float64) {
	b.samples.Add(Subject{What: what, Who: who, Size: b.connections, Unit: unit, Baseline: "digests"}, value)
}

// installService gives b.service to the balancer, and then builds and installs its table from the known connections.
func (b *serviceBenchmark) installService() error {
	b.balancer.SetServices([]link.Service{b.service}, b.connections, 0 /* now */)
	return b.pool().InstallTable(b.balancer.ExportTable(b.pool()))
}

// measureFirstPackets creates the service, and times the first packet of each connection.
// Then it shuffles the connections, and prepares the dataset and the baseline for the other measurements.
func (b *serviceBenchmark) measureFirstPackets() error {
	const portsPerUE = 16
	b.service = newServices(1, 32)[0]
	if err := b.installService(); err != nil {
		return err
	}
	b.flows = make([]inet.Flow, b.connections)
	b.data.answers, b.data.results = make([]uint8, b.connections), make([]uint8, b.connections)
	for i, n := range rand.Perm(b.connections) {
		b.flows[i] = inet.Flow{
			Source: inet.Addr4(0x64400000 + uint32(n/portsPerUE)), SourcePort: 40000 + uint16(n%portsPerUE), // from 100.64.0.0
			Destination: b.service.Address, DestinationPort: 443, Protocol: inet.ProtocolTCP,
		}
	}
	rate, err := perSecond(b.connections, func() error {
		pool := b.pool()
		for i := range b.connections {
			backend, outcome := b.balancer.Forward(b.balancer.Directory(), pool, b.flows[i], true /* mayStart */, 0 /* now */)
			b.data.answers[i] = uint8(backend.Lo)
			if outcome != balancer.Learned {
				return fmt.Errorf("connection %d was not learned", i)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	b.record("first packets", "concury", millionsPerSecond, rate/1e6)

	rand.Shuffle(b.connections, func(i, j int) {
		b.flows[i], b.flows[j] = b.flows[j], b.flows[i]
		b.data.answers[i], b.data.answers[j] = b.data.answers[j], b.data.answers[i]
	})
	for _, flow := range b.flows {
		b.data.lookupKeys = append(b.data.lookupKeys, b.balancer.StateKey(b.pool(), flow))
	}
	b.digests.build(b.data.lookupKeys, b.data.answers)
	return nil
}

// measureWeightChange times giving every back end a new weight, which changes nearly every entry of the lookup table.
// The lookups that follow check that each connection has kept its back end.
func (b *serviceBenchmark) measureWeightChange() error {
	b.service = link.Service{Address: b.service.Address, Revision: b.service.Revision + 1, ByConnection: true, IdleTimeout: time.Hour}
	for _, backend := range b.pool().Backends {
		b.service.Backends = append(b.service.Backends, link.Backend{Address: backend.Address, Weight: rand.IntN(10)})
	}
	runtime.GC()
	begun := time.Now()
	err := b.installService()
	b.record("pool change", "concury", "ms", time.Since(begun).Seconds()*1000)
	return err
}

// measureLookups times the service's table and then the baseline, with batch keys at a time.
func (b *serviceBenchmark) measureLookups(batch int) error {
	what := fmt.Sprint("lookups in bursts of ", batch)
	b.digests.batch = batch
	for _, contender := range []struct {
		name  string
		table lookupTable
	}{
		{"concury", &concuryTable{table: b.pool().Table(), batch: batch}},
		{"digests", &b.digests},
	} {
		rate, err := b.data.timeLookups(contender.table, 0)
		if err != nil {
			return fmt.Errorf("%s: %w", contender.name, err)
		}
		b.record(what, contender.name, millionsPerSecond, rate/1e6)
		if batch == 1 { // once in each trial
			b.record("size", contender.name, "bits a state", bitsPerKey(contender.table.bytes(), b.connections))
		}
	}
	return nil
}

// measureLaterPackets times all that the balancer does for a packet of a known connection:
// the table's lookup, and the confirmation of its answer by the index of connections.
func (b *serviceBenchmark) measureLaterPackets() error {
	rate, err := perSecond(b.connections, func() error {
		var scratch balancer.Burst
		for start := 0; start < b.connections; start += balancer.BurstSize {
			flows := b.flows[start:min(start+balancer.BurstSize, b.connections)]
			for i, backend := range b.balancer.TranslateBurst(b.balancer.Directory(), flows, &scratch, 0 /* now */) {
				if backend.IsZero() || uint8(backend.Lo) != b.data.answers[start+i] {
					return errors.New("a connection lost its back end")
				}
			}
		}
		return nil
	})
	b.record("later packets", "concury", millionsPerSecond, rate/1e6)
	return err
}
