package bench

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"slices"

	"github.com/bricks/bricks/gpt/engines"
	"github.com/bricks/bricks/gpt/filtable"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/internal/testbed/dpdktables"
)

// TableNames lists the tables that can be chosen: the engines (data structures) of the GPT, which finds a packet's
// node; Bloom filters for the same job; and the cuckoo hash table of the FIB, which finds a packet's session.
var TableNames = append(engines.Names(), "bloom", "cuckoo")

// TableOptions describe a run of [Tables]. It measures every combination of table, number of
// keys and widths, except those that the table does not support.
type TableOptions struct {
	Tables                []string // from TableNames
	Keys                  []int    // numbers of keys
	ValueBits, FilterBits []int    // widths of the engines' values, and of their filters for unknown keys
	Rounds                int
	// Baselines adds DPDK's tables. That starts DPDK, which a process can do only once.
	Baselines bool
	// Note is told of anything that affects the figures.
	Note func(string)
	// Step is called after each round.
	Step func()
}

// Steps returns how often Step will be called.
func (o TableOptions) Steps() int { return o.Rounds * len(o.comparisons()) }

// TableRow is the result of one operation on one table.
type TableRow struct {
	Table      string  `json:"table"`
	Op         string  `json:"op"` // such as "lookup" or "build"
	Keys       int     `json:"keys"`
	ValueBits  int     `json:"value_bits"`
	FilterBits int     `json:"filter_bits,omitempty"`
	PerSecond  float64 `json:"per_second"`   // the median rate
	BitsPerKey float64 `json:"bits_per_key"` // the table's size when it was built
	// Slowest and Fastest are the lowest and the highest rate, and Rounds is the number of rates.
	Slowest float64 `json:"slowest"`
	Fastest float64 `json:"fastest"`
	Rounds  int     `json:"rounds"`
	// SIMD names the vector instructions that Bricks' tables used in this run.
	SIMD string `json:"simd"`
	// Baseline names what the rate is compared with, and Ratio is the median of the rounds' ratios to that.
	Baseline string  `json:"baseline,omitempty"`
	Ratio    float64 `json:"ratio,omitempty"`

	// Each of these is set for some operations only.
	Seconds    float64 `json:"seconds,omitempty"`     // the time that a build takes
	DeltaBytes float64 `json:"delta_bytes,omitempty"` // the mean size of an update as it is sent to the nodes
	Filtered   float64 `json:"filtered,omitempty"`    // the share of unknown keys that the table's filter stops
	Misrouted  float64 `json:"misrouted,omitempty"`   // the share of known keys that get a wrong answer
}

// Label returns the table's name, with its widths where they are not the default ones.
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

// Tables measures builds, lookups and updates of the chosen tables on one core. It returns a row for each table and operation.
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
	for _, comparison := range o.comparisons() {
		benchmark := newTableBenchmark(comparison)
		for range o.Rounds {
			if err := cmp.Or(benchmark.runRound(), ctx.Err()); err != nil {
				return nil, err
			}
			o.Step()
		}
		rows = append(rows, benchmark.rows()...)
	}
	return rows, nil
}

// tableComparison is a set of tables that take turns on the same dataset.
type tableComparison struct {
	keys, valueBits int // of the dataset
	contenders      []tableContender
}

// tableContender is one table of a comparison.
type tableContender struct {
	row    TableRow // has the fields that are known before measuring
	create func() table
}

// comparisons returns what the options ask for. For each number of keys, the GPT's contenders are
// compared with rte_efd at each width of value, and the FIB with rte_hash.
func (o TableOptions) comparisons() (all []tableComparison) {
	add := func(keys, valueBits int, contenders []tableContender, baseline tableContender) {
		if len(contenders) == 0 {
			return
		}
		if o.Baselines {
			for i := range contenders {
				contenders[i].row.Baseline = baseline.row.Table
			}
			contenders = append(contenders, baseline)
		}
		for i := range contenders {
			contenders[i].row.Keys = keys
		}
		all = append(all, tableComparison{keys: keys, valueBits: valueBits, contenders: contenders})
	}
	efd := tableContender{TableRow{Table: "rte_efd", ValueBits: 8}, func() table { return &dpdkTable{create: dpdktables.NewEFD} }}
	hash := tableContender{TableRow{Table: "rte_hash", ValueBits: 64}, func() table { return &dpdkTable{create: dpdktables.NewHash} }}
	fib := tableContender{TableRow{Table: "cuckoo", ValueBits: 64}, func() table { return &fibTable{} }}
	for _, keys := range o.Keys {
		for _, valueBits := range o.ValueBits {
			add(keys, valueBits, o.gptContenders(valueBits), efd)
		}
		if slices.Contains(o.Tables, "cuckoo") {
			add(keys, 2, []tableContender{fib}, hash)
		}
	}
	return all
}

// gptContenders returns the chosen tables that can do the GPT's job with values of the given width:
// the Bloom forwarder, and each engine once for each width of filter that it supports.
func (o TableOptions) gptContenders(valueBits int) (all []tableContender) {
	for _, name := range o.Tables {
		if name == "bloom" && valueBits <= maxBloomValueBits {
			row := TableRow{Table: name, ValueBits: valueBits}
			all = append(all, tableContender{row, func() table { return &bloomTable{valueBits: valueBits} }})
		}
		for _, filterBits := range o.FilterBits {
			if name == "filtable" { // it always has a filter
				filterBits = cmp.Or(filterBits, filtable.DefaultFilterBits)
			}
			row := TableRow{Table: name, ValueBits: valueBits, FilterBits: filterBits}
			engine, err := engines.Named(name, filterBits)
			supported := err == nil && (name != "setsep" || valueBits <= setsep.MaxValueBits)
			listed := slices.ContainsFunc(all, func(c tableContender) bool { return c.row == row })
			if supported && !listed {
				all = append(all, tableContender{row, func() table { return newEngineTable(engine, valueBits) }})
			}
		}
	}
	return all
}
