// Package bench measures the tables and the pipeline beside their baselines: on
// one core, interleaved, repeated, and with every answer checked.
package bench

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"time"
	"unsafe"

	"github.com/bricks/bricks/internal/port/dpdk"
	"github.com/bricks/bricks/keyhash"
)

const (
	// burst is DPDK's largest for rte_efd, so every table gets it.
	burst = 32

	minLookups = 16 << 20
	maxUpdates = 500_000
)

// TableRow is the median of one operation on one table.
type TableRow struct {
	Table      string  `json:"table"`
	Op         string  `json:"op"`
	Keys       int     `json:"keys"`
	ValueBits  int     `json:"value_bits"`
	PerSecond  float64 `json:"per_second"`
	BitsPerKey float64 `json:"bits_per_key"`
	// Slowest and Fastest are the extremes of the rounds.
	Slowest float64 `json:"slowest"`
	Fastest float64 `json:"fastest"`
	// Ratio is the median, over the rounds, of the rate over the baseline's.
	Baseline string  `json:"baseline,omitempty"`
	Ratio    float64 `json:"ratio,omitempty"`
}

// table is a contestant. Its methods include hashing the keys.
type table interface {
	build(keys []keyhash.Key, values []uint8) error
	// update changes one value at a time, each visible to lookups before the next.
	update(keys []keyhash.Key, values []uint8) error
	lookup(keys []keyhash.Key, values []uint8)
	bytes() int
	close()
}

type contestant struct {
	name      string
	valueBits int // that it stores
	baseline  string
	create    func() table
}

// TableOptions say what to measure.
type TableOptions struct {
	Keys, ValueBits, Rounds int
	// Baselines adds DPDK's tables. A process can do that once.
	Baselines bool
	// Note hears of anything that bears on the figures, and Step of each table done.
	Note func(string)
	Step func()
}

func (o TableOptions) contestants() []contestant {
	list := []contestant{
		{"setsep", o.ValueBits, "rte_efd", func() table { return &setsepTable{valueBits: o.ValueBits} }},
		{"rte_efd", 8, "", func() table { return &dpdkTable{create: dpdk.NewEFD} }},
		{"cuckoo", 64, "rte_hash", func() table { return &cuckooTable{} }},
		{"rte_hash", 64, "", func() table { return &dpdkTable{create: dpdk.NewHash} }},
	}
	return slices.DeleteFunc(list, func(c contestant) bool { return c.baseline == "" && !o.Baselines })
}

// Steps is how often Step will be called.
func (o TableOptions) Steps() int { return o.Rounds * len(o.contestants()) }

var operations = []string{"lookup", "build", "update"}

// Tables runs the benchmark.
func Tables(ctx context.Context, o TableOptions) ([]TableRow, error) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	if o.Baselines {
		hugePages, err := dpdk.StartBaselines(o.Keys)
		if err != nil {
			return nil, err
		}
		if !hugePages {
			o.Note("DPDK's tables got no huge pages, so the ratios may flatter ours")
		}
	}
	data := newDataset(o.Keys, o.ValueBits)
	rates, sizes := map[[2]string][]float64{}, map[string]int{}
	for range o.Rounds {
		for _, c := range o.contestants() {
			measured, size, err := data.measure(c.create())
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return nil, fmt.Errorf("%s: %w", c.name, err)
			}
			for op, rate := range measured {
				rates[[2]string{c.name, op}] = append(rates[[2]string{c.name, op}], rate)
			}
			sizes[c.name] = size
			o.Step()
		}
	}
	var rows []TableRow
	for _, op := range operations {
		for _, c := range o.contestants() {
			own := rates[[2]string{c.name, op}]
			row := TableRow{
				Table: c.name, Op: op, Keys: o.Keys, ValueBits: c.valueBits, BitsPerKey: 8 * float64(sizes[c.name]) / float64(o.Keys),
				PerSecond: median(own), Slowest: slices.Min(own), Fastest: slices.Max(own),
			}
			if theirs := rates[[2]string{c.baseline, op}]; theirs != nil {
				row.Baseline, row.Ratio = c.baseline, medianRatio(own, theirs)
			}
			rows = append(rows, row)
		}
	}
	return rows, nil
}

// dataset is the same for every table. Keys are asked for in another order than
// they went in, or a table that stores them as they come would read in sequence.
type dataset struct {
	keys, shuffled           []keyhash.Key
	values, answers, changed []uint8 // the last two are in shuffled's order
}

func newDataset(count, valueBits int) *dataset {
	d := &dataset{}
	for range count {
		d.keys, d.values = append(
			d.keys,
			keyhash.Key{Hi: rand.Uint64(), Lo: rand.Uint64()},
		), append(
			d.values,
			uint8(rand.IntN(1<<valueBits)),
		)
	}
	for _, i := range rand.Perm(count) {
		d.shuffled, d.answers = append(d.shuffled, d.keys[i]), append(d.answers, d.values[i])
	}
	d.changed = slices.Clone(d.answers)
	for i := range min(count, maxUpdates) {
		d.changed[i] ^= uint8(1 + rand.IntN(1<<valueBits-1))
	}
	return d
}

func (d *dataset) measure(t table) (rates map[string]float64, size int, err error) {
	defer t.close()
	rates = map[string]float64{}
	timed := func(op string, count int, work func() error) {
		if err == nil {
			runtime.GC()
			begun := time.Now()
			err = work()
			rates[op] = float64(count) / time.Since(begun).Seconds()
		}
	}
	got := make([]uint8, len(d.keys))
	check := func(want []uint8) error {
		if t.lookup(d.shuffled, got); !bytes.Equal(got, want) {
			return errors.New("it gave wrong answers")
		}
		return nil
	}

	timed("build", len(d.keys), func() error { return t.build(d.keys, d.values) })
	if err != nil {
		return nil, 0, err
	}
	size = t.bytes()
	passes, updates := minLookups/len(d.keys)+1, min(len(d.keys), maxUpdates)
	timed("lookup", passes*len(d.keys), func() (err error) {
		for range passes {
			err = cmp.Or(err, check(d.answers))
		}
		return err
	})
	timed("update", updates, func() error { return t.update(d.shuffled[:updates], d.changed) })
	return rates, size, cmp.Or(err, check(d.changed))
}

func asBytes(keys []keyhash.Key) [][keyhash.Size]byte {
	return unsafe.Slice((*[keyhash.Size]byte)(unsafe.Pointer(unsafe.SliceData(keys))), len(keys))
}
