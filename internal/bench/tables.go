// Package bench measures the tables and the pipeline beside their baselines: on
// one core, interleaved, repeated, and with every answer checked.
package bench

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"time"

	"github.com/bricks/bricks/internal/port/dpdk"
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
	PerSecond  float64 `json:"per_second"`
	BitsPerKey float64 `json:"bits_per_key"`
	// Slowest and Fastest are the extremes of the rounds.
	Slowest float64 `json:"slowest"`
	Fastest float64 `json:"fastest"`
	Rounds  int     `json:"rounds"`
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
	create    func() table
}

// TableNames lists ours.
var TableNames = []string{"setsep", "cuckoo"}

// TableOptions say what to measure.
type TableOptions struct {
	Tables                  []string // of TableNames
	Keys, ValueBits, Rounds int
	// Baselines adds DPDK's tables. A process can do that once.
	Baselines bool
	// Note hears of anything that bears on the figures, and Step of each round of each table.
	Note func(string)
	Step func()
}

// match returns one of our tables, and then its baseline if that is wanted.
func (o TableOptions) match(name string) []contestant {
	pair := map[string][]contestant{
		"setsep": {
			{"setsep", o.ValueBits, func() table { return &setsepTable{valueBits: o.ValueBits, batch: burst} }},
			{"rte_efd", 8, func() table { return &dpdkTable{create: dpdk.NewEFD} }},
		},
		"cuckoo": {
			{"cuckoo", 64, func() table { return &cuckooTable{} }},
			{"rte_hash", 64, func() table { return &dpdkTable{create: dpdk.NewHash} }},
		},
	}[name]
	if !o.Baselines {
		return pair[:1]
	}
	return pair
}

// Steps is how often Step will be called.
func (o TableOptions) Steps() int { return o.Rounds * len(o.Tables) }

// Tables runs the benchmark.
func Tables(ctx context.Context, o TableOptions) (rows []TableRow, err error) {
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
	race := tableRace{dataset: newDataset(o.Keys, o.ValueBits), bytes: map[string]int{}}
	valueBits := map[string]int{}
	for _, name := range o.Tables {
		for _, c := range o.match(name) {
			valueBits[c.name] = c.valueBits
		}
		for range o.Rounds {
			if err := cmp.Or(race.round(o.match(name)), ctx.Err()); err != nil {
				return nil, err
			}
			o.Step()
		}
	}
	figures := race.Figures()
	for _, op := range []string{"lookup", "build", "update"} {
		for _, f := range figures {
			if f.What == op {
				rows = append(rows, TableRow{
					Table: f.Who, Op: op, Keys: o.Keys, ValueBits: valueBits[f.Who], BitsPerKey: bitsPerKey(race.bytes[f.Who], o.Keys),
					PerSecond: f.Median, Slowest: f.Least, Fastest: f.Most, Rounds: f.Rounds, Baseline: f.Baseline, Ratio: f.Ratio,
				})
			}
		}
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

type tableRace struct {
	Sheet
	*dataset
	bytes map[string]int // by contestant
}

// round builds the tables, has them look up by turns, and updates them.
func (r *tableRace) round(match []contestant) (err error) {
	tables := make([]table, len(match))
	for i, c := range match {
		tables[i] = c.create()
		defer tables[i].close()
	}
	each := func(op string, work func(t table) (float64, error)) {
		runtime.GC()
		for i := 0; i < len(match) && err == nil; i++ {
			rate, failure := work(tables[i])
			if failure != nil {
				err = fmt.Errorf("%s: %w", match[i].name, failure)
				return
			}
			r.Add(Subject{What: op, Who: match[i].name, Baseline: match[len(match)-1].name}, rate)
			r.bytes[match[i].name] = cmp.Or(r.bytes[match[i].name], tables[i].bytes())
		}
	}
	each("build", func(t table) (float64, error) {
		return perSecond(len(r.keys), func() error { return t.build(r.keys, r.values) })
	})
	for range trialsPerRound {
		each("lookup", func(t table) (float64, error) { return r.timeLookups(t, 0) })
	}
	each("update", func(t table) (float64, error) {
		updates := min(len(r.keys), maxUpdates)
		rate, err := perSecond(updates, func() error { return t.update(r.shuffled[:updates], r.changed) })
		return rate, cmp.Or(err, r.check(t, 0, len(r.keys), r.changed))
	})
	return err
}
