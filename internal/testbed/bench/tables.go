// Package bench measures the tables and the pipeline beside their baselines: on
// one core, interleaved, repeated, and with every answer checked.
package bench

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/bricks/bricks/gpt/engines"
	"github.com/bricks/bricks/gpt/filtable"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/internal/testbed/dpdktables"
	"github.com/bricks/bricks/keyhash"
)

const (
	// burst is DPDK's largest for rte_efd, so every table gets it.
	burst = 32

	lookupsPerTrial = 4 << 20
	maxUpdates      = 500_000
)

// TableRow is the median of one operation on one table.
type TableRow struct {
	Table      string  `json:"table"`
	Op         string  `json:"op"`
	Keys       int     `json:"keys"`
	ValueBits  int     `json:"value_bits"`
	FilterBits int     `json:"filter_bits,omitempty"`
	PerSecond  float64 `json:"per_second"`
	BitsPerKey float64 `json:"bits_per_key"`
	// Slowest and Fastest are the extremes of the rounds.
	Slowest float64 `json:"slowest"`
	Fastest float64 `json:"fastest"`
	Rounds  int     `json:"rounds"`
	// SIMD names the vector instructions that our tables used in this run.
	SIMD string `json:"simd"`
	// Ratio is the median, over the rounds, of the rate over the baseline's.
	Baseline string  `json:"baseline,omitempty"`
	Ratio    float64 `json:"ratio,omitempty"`

	Seconds    float64 `json:"seconds,omitempty"`     // of a build
	DeltaBytes float64 `json:"delta_bytes,omitempty"` // of an update, on average
	// These are shares: of unknown keys that the table stops, and of known ones that it gets wrong.
	Filtered  float64 `json:"filtered,omitempty"`
	Misrouted float64 `json:"misrouted,omitempty"`
}

// Label tells a row from the others of its table.
func (r TableRow) Label() string {
	label := r.Table
	if r.FilterBits > 0 {
		label += fmt.Sprintf(" with %d filter bits", r.FilterBits)
	}
	if r.ValueBits != 2 && r.Table != "cuckoo" && slices.Contains(TableNames, r.Table) {
		label += fmt.Sprintf(", %d-bit values", r.ValueBits)
	}
	return label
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
	TableRow // as far as it is known beforehand
	create   func() table
}

// TableNames lists ours: the GPT's engines, the Bloom forwarder, and the FIB.
var TableNames = append(engines.Names(), "bloom", "cuckoo")

// TableOptions say what to measure. A table is left out of a width that it does not have.
type TableOptions struct {
	Tables                      []string // of TableNames
	Keys, ValueBits, FilterBits []int
	Rounds                      int
	// Baselines adds DPDK's tables. A process can do that once.
	Baselines bool
	// Note hears of anything that bears on the figures, and Step of each round.
	Note func(string)
	Step func()
}

// heat is the tables that take turns on the same keys.
type heat struct {
	keys, valueBits int
	contestants     []contestant
}

func (o TableOptions) heats() (all []heat) {
	add := func(m heat, ours []contestant, baseline contestant) {
		for i := range ours {
			if ours[i].Keys = m.keys; o.Baselines {
				ours[i].Baseline = baseline.Table
			}
		}
		if m.contestants, baseline.Keys = ours, m.keys; o.Baselines {
			m.contestants = append(m.contestants, baseline)
		}
		if len(ours) > 0 {
			all = append(all, m)
		}
	}
	for _, keys := range o.Keys {
		for _, valueBits := range o.ValueBits {
			efd := contestant{TableRow{Table: "rte_efd", ValueBits: 8}, func() table { return &dpdkTable{create: dpdktables.NewEFD} }}
			add(heat{keys: keys, valueBits: valueBits}, o.partitionTables(valueBits), efd)
		}
		if slices.Contains(o.Tables, "cuckoo") {
			hash := contestant{TableRow{Table: "rte_hash", ValueBits: 64}, func() table { return &dpdkTable{create: dpdktables.NewHash} }}
			add(heat{keys: keys, valueBits: 2}, []contestant{{TableRow{Table: "cuckoo", ValueBits: 64},
				func() table { return &cuckooTable{} }}}, hash)
		}
	}
	return all
}

func (o TableOptions) partitionTables(valueBits int) (all []contestant) {
	for _, name := range o.Tables {
		if name == "bloom" && valueBits <= maxBloomValueBits {
			all = append(all, contestant{TableRow{Table: name, ValueBits: valueBits},
				func() table { return &bloomTable{valueBits: valueBits} }})
		}
		for _, filterBits := range o.FilterBits {
			if name == "filtable" {
				filterBits = cmp.Or(filterBits, filtable.DefaultFilterBits)
			}
			row := TableRow{Table: name, ValueBits: valueBits, FilterBits: filterBits}
			engine, err := engines.Named(name, filterBits)
			if err == nil && (name != "setsep" || valueBits <= setsep.MaxValueBits) &&
				!slices.ContainsFunc(all, func(c contestant) bool { return c.TableRow == row }) {
				all = append(all, contestant{row, func() table { return newEngineTable(engine, valueBits) }})
			}
		}
	}
	return all
}

// Steps is how often Step will be called.
func (o TableOptions) Steps() int { return o.Rounds * len(o.heats()) }

// Tables runs the benchmark.
func Tables(ctx context.Context, o TableOptions) (rows []TableRow, err error) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	if o.Baselines {
		hugePages, err := dpdktables.Start(slices.Max(o.Keys))
		if err != nil {
			return nil, err
		}
		if !hugePages {
			o.Note("DPDK's tables got no huge pages, so the ratios may flatter ours")
		}
	}
	for _, m := range o.heats() {
		race := newTableRace(m)
		for range o.Rounds {
			if err := cmp.Or(race.round(), ctx.Err()); err != nil {
				return nil, err
			}
			o.Step()
		}
		rows = append(rows, race.rows()...)
	}
	return rows, nil
}

func bitsPerKey(bytes, keys int) float64 { return 8 * float64(bytes) / float64(keys) }

// perSecond times work on count things.
func perSecond(count int, work func() error) (float64, error) {
	begun := time.Now()
	err := work()
	return float64(count) / time.Since(begun).Seconds(), err
}
