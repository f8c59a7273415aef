package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"time"
	"unsafe"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// ServiceOptions say what to measure.
type ServiceOptions struct {
	States []int
	Rounds int
	Step   func()
}

// Services measures one service's table beside a hash table of digests, and the change of its pool.
func Services(ctx context.Context, o ServiceOptions) ([]Figure, error) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	var sheet Sheet
	for _, states := range o.States {
		r := &serviceRace{Sheet: &sheet, Balancer: balancer.New(hasher), states: states}
		err := r.learn()
		for round := 0; round < o.Rounds*trialsPerRound && err == nil; round++ {
			if err = cmp.Or(r.changePool(), ctx.Err()); err == nil {
				err = cmp.Or(r.lookup(balancer.BurstSize), r.lookup(burst), r.lookup(1), r.forward())
			}
		}
		if err != nil {
			return nil, err
		}
		o.Step()
	}
	return sheet.Figures(), nil
}

// idleServices are far from any address that the benchmarks' traffic has.
func idleServices(count, backends int) (specs []link.Service) {
	for i := range uint32(count) {
		spec := link.Service{Address: inet.Addr4(0xc0000200 + i), Revision: 1, ByConnection: true, IdleTimeout: time.Hour}
		for j := range uint32(backends) {
			spec.Backends = append(spec.Backends, link.Backend{Address: inet.Addr4(0xac100000 + i<<8 + j), Weight: 1})
		}
		specs = append(specs, spec)
	}
	return specs
}

type serviceRace struct {
	*Sheet
	*balancer.Balancer
	states  int
	spec    link.Service
	flows   []inet.Flow
	dataset // its answers are the back ends that the states first got
	digests digestTable
}

func (r *serviceRace) pool() *balancer.Pool { return r.Directory().Service(r.spec.Address) }

func (r *serviceRace) note(what, who, unit string, value float64) {
	r.Add(Subject{What: what, Who: who, Size: r.states, Unit: unit, Baseline: "digests"}, value)
}

func (r *serviceRace) setPool() error {
	r.SetServices([]link.Service{r.spec}, r.states, 0)
	return r.pool().Install(r.Export(r.pool()))
}

// learn has each connection's first packet arrive, and then shuffles them.
func (r *serviceRace) learn() error {
	const portsPerDevice = 16
	r.spec = idleServices(1, 32)[0]
	r.spec.ByConnection = true
	if err := r.setPool(); err != nil {
		return err
	}
	r.flows, r.answers, r.got = make([]inet.Flow, r.states), make([]uint8, r.states), make([]uint8, r.states)
	for i, n := range rand.Perm(r.states) {
		r.flows[i] = inet.Flow{
			Source: inet.Addr4(0x64400000 + uint32(n/portsPerDevice)), SourcePort: 40000 + uint16(n%portsPerDevice),
			Destination: r.spec.Address, DestinationPort: 443, Protocol: inet.ProtocolTCP,
		}
	}
	rate, err := perSecond(r.states, func() error {
		for i, pool := 0, r.pool(); i < r.states; i++ {
			backend, outcome := r.Forward(r.Directory(), pool, r.flows[i], true, 0)
			if r.answers[i] = uint8(backend.Lo); outcome != balancer.Learned {
				return fmt.Errorf("connection %d was not learned", i)
			}
		}
		return nil
	})
	r.note("first packets", "concury", millionsASecond, rate/1e6)
	rand.Shuffle(r.states, func(i, j int) {
		r.flows[i], r.flows[j], r.answers[i], r.answers[j] = r.flows[j], r.flows[i], r.answers[j], r.answers[i]
	})
	for _, flow := range r.flows {
		r.shuffled = append(r.shuffled, r.StateKey(r.pool(), flow))
	}
	r.keys = r.shuffled
	return cmp.Or(err, r.digests.build(r.shuffled, r.answers))
}

// changePool gives every back end another weight, which moves nearly every code. The lookups then check the result.
func (r *serviceRace) changePool() error {
	r.spec = link.Service{Address: r.spec.Address, Revision: r.spec.Revision + 1, ByConnection: true, IdleTimeout: time.Hour}
	for _, backend := range r.pool().Backends {
		r.spec.Backends = append(r.spec.Backends, link.Backend{Address: backend.Address, Weight: rand.IntN(10)})
	}
	runtime.GC()
	begun := time.Now()
	err := r.setPool()
	r.note("pool change", "concury", "ms", time.Since(begun).Seconds()*1000)
	return err
}

func (r *serviceRace) lookup(batch int) error {
	what := fmt.Sprint("lookups in bursts of ", batch)
	r.digests.batch = batch
	for i, t := range []table{&concuryTable{Table: r.pool().Table(), batch: batch}, &r.digests} {
		rate, err := r.timeLookups(t, 0)
		who := []string{"concury", "digests"}[i]
		if err != nil {
			return fmt.Errorf("%s: %w", who, err)
		}
		if r.note(what, who, millionsASecond, rate/1e6); batch == 1 {
			r.note("size", who, "bits a state", bitsPerKey(t.bytes(), r.states))
		}
	}
	return nil
}

// forward is all that the balancer does for a later packet: the lookup, and its confirmation by the index.
func (r *serviceRace) forward() error {
	rate, err := perSecond(r.states, func() error {
		var scratch balancer.Burst
		for at := 0; at < r.states; at += balancer.BurstSize {
			for i, backend := range r.Translations(r.Directory(), r.flows[at:min(at+balancer.BurstSize, r.states)], &scratch, 0) {
				if backend.IsZero() || uint8(backend.Lo) != r.answers[at+i] {
					return errors.New("a connection lost its back end")
				}
			}
		}
		return nil
	})
	r.note("later packets", "concury", millionsASecond, rate/1e6)
	return err
}

// concuryTable is a table only as far as lookups go.
type concuryTable struct {
	table
	*balancer.Table
	batch int
}

func (t *concuryTable) bytes() int { return t.Bytes() }

func (t *concuryTable) lookup(keys []keyhash.Key, values []uint8) {
	if t.batch == 1 {
		for i, key := range keys {
			values[i] = t.Pick(hasher.Sum(key))
		}
		return
	}
	var scratch [backlog]gpt.Value
	inBatches(keys, t.batch, func(at int, hashes []keyhash.Hash) { t.PickBatch(hashes, scratch[:], values[at:]) })
}

// digestTable is the baseline that Concury's paper takes from Maglev: a hash table with a digest in place
// of each key. A slot has 56 bits of digest and a back end, and a bucket is one cache line. It is 60% full,
// so that a lookup nearly always reads one bucket, which it does with no branch.
type digestTable struct {
	table
	buckets *hugemem.Array[[8]uint64]
	batch   int
}

func (t *digestTable) bytes() int { return t.buckets.Bytes() }

func (t *digestTable) bucketOf(hash keyhash.Hash) int { return hash.Part(len(t.buckets.Items)) }

func (t *digestTable) build(keys []keyhash.Key, values []uint8) error {
	t.buckets = hugemem.New[[8]uint64](len(keys)*10/6/8 + 1)
	slots := unsafe.Slice(&t.buckets.Items[0][0], 8*len(t.buckets.Items))
	for i, key := range keys {
		hash := hasher.Sum(key)
		slot := 8 * t.bucketOf(hash)
		for slots[slot] != 0 {
			slot = (slot + 1) % len(slots)
		}
		slots[slot] = hash.Lo<<8 | uint64(values[i])
	}
	return nil
}

// find needs the key to be there. Only its slot differs from its digest by less than 256.
func (t *digestTable) find(hash keyhash.Hash) uint8 {
	for bucket, digest := t.bucketOf(hash), hash.Lo<<8; ; bucket = (bucket + 1) % len(t.buckets.Items) {
		b := &t.buckets.Items[bucket]
		low, high := min(b[0]^digest, b[1]^digest, b[2]^digest, b[3]^digest), min(b[4]^digest, b[5]^digest, b[6]^digest, b[7]^digest)
		if least := min(low, high); least < 256 {
			return uint8(least)
		}
	}
}

func (t *digestTable) lookup(keys []keyhash.Key, values []uint8) {
	if t.batch == 1 {
		for i, key := range keys {
			values[i] = t.find(hasher.Sum(key))
		}
		return
	}
	var lines [backlog]unsafe.Pointer
	inBatches(keys, t.batch, func(at int, hashes []keyhash.Hash) {
		for i, hash := range hashes {
			lines[i] = unsafe.Pointer(&t.buckets.Items[t.bucketOf(hash)])
		}
		prefetch.Lines(lines[:len(hashes)])
		for i, hash := range hashes {
			values[at+i] = t.find(hash)
		}
	})
}
