// Package othello is an engine of the global partition table: Othello hashing (Yu, Belazzougui, Qian and Zhang, 2017).
// It maps keys to values of 1 to 15 bits, in 2.33 bits a key for each value bit.
//
// A key picks a cell in each of two arrays, and its value is their XOR:
//
//	A: |    | 01 |    |    |    |
//	          └───────┐              key → 01 XOR 11 = 10
//	B: |    |    |    | 11 |
//
// The two cells are close together, so a lookup waits for one cache miss. A
// change flips a few cells and searches for nothing, which suits heavy churn.
//
// [Engine] makes builders and tables, as package gpt describes. [Map] is an exact map
// that can export its keys as such a table.
package othello

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/forest"
	"github.com/bricks/bricks/gpt/internal/mirror"
)

// Engine is Othello as a [gpt.Engine].
type Engine struct {
	// FilterBits widen each cell, so that all but 2^-FilterBits × 2/3 of unknown keys are [gpt.Absent].
	FilterBits int
}

// NewTable implements [gpt.Engine].
func (Engine) NewTable(segments int) (gpt.Table, error) { return format.NewTable(segments) }

// Build implements [gpt.Engine].
func (e Engine) Build(segments, valueBits int, entries []gpt.Entry) (gpt.Builder, error) {
	return format.Build(segments, valueBits, e.FilterBits, entries)
}

// format describes Othello to package mirror, which provides the builder and the table.
var format = &mirror.Format{
	Name:     "othello",
	ID:       gpt.Othello,
	Headroom: 5, // beyond that, cycles grow common

	Sizes: func(capacity, _ int) [2]int { return [2]int{forest.BlocksFor(capacity), 1} }, // the second part is unused
	Bits:  func(s mirror.Shape) int { return forest.Values.Geometry(&s).Bits() },
	NewLayout: func(source *mirror.Source, entries []gpt.Entry) (mirror.Layout, bool) {
		return forest.Values.Build(source, entries)
	},
	Lookup:      forest.Values.Lookup,
	LookupBurst: forest.Values.LookupBurst,
}
