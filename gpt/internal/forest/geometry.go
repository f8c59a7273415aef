// Package forest is Othello hashing, for package othello and for Ludo's bucket locator.
//
// A key is an edge between a cell of array A and a cell of array B, and its value
// is the XOR of the two. While the edges make no cycle, any value can be set by
// flipping every cell on one side of its edge.
//
// Beyond the paper, each block of about 128 keys has arrays and a hash function of
// its own. A cycle then costs one block a new function, and not the whole table, and
// all that a lookup or a change touches is close together.
//
//	forest: | a seed for each block, 8 bits | block 0 | block 1 | ... |
//	block:  | A: 168 cells | B: 128 cells |
//	cell:   | value | in use (1) | fingerprint |    the last two are the filter
package forest

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/blocks"
	"github.com/bricks/bricks/gpt/internal/mirror"
	"github.com/bricks/bricks/keyhash"
)

const (
	keysPerBlock   = 128
	cellsA, cellsB = 168, 128
	cellsPerBlock  = cellsA + cellsB // a multiple of 8, so that blocks share no byte
	seedBits       = 8
)

// Geometry is that of a forest, which is at the start of its segment.
type Geometry struct{ Segments, Blocks, ValueBits, FilterBits int }

// BlocksFor says how many blocks so many keys need.
func BlocksFor(keys int) int { return (keys + keysPerBlock - 1) / keysPerBlock }

// Bits is the forest's length.
func (g Geometry) Bits() int { return g.cellAt(g.Blocks, 0) }

func (g Geometry) width() int                 { return g.ValueBits + g.FilterBits }
func (g Geometry) blockOf(h keyhash.Hash) int { return blocks.Of(h, g.Segments, g.Blocks) }

func (g Geometry) cellAt(block int, c cell) int {
	return g.Blocks*seedBits + (block*cellsPerBlock+int(c))*g.width()
}

// cell is an index within a block.
type cell = uint16

// ends returns a key's two cells. Each comes from 16 bits of Lo, plus seed times another 16.
func ends(h keyhash.Hash, seed uint8) (a, b cell) {
	x := h.Lo * (uint64(seed)<<16 + 1)
	return cell(x >> 48 * cellsA >> 16), cellsA + cell(x>>25%cellsB)
}

// inUse is the bit that marks a cell with an edge, or 0 without a filter. It is the
// thesis's emptiness indicator, and alone stops two strangers in three.
func (g Geometry) inUse() uint64 { return mirror.Ones(g.FilterBits) & 1 << g.ValueBits }

// payload is what the XOR of a key's cells must be.
func (g Geometry) payload(e gpt.Entry) uint64 {
	return uint64(e.Value) | mirror.Fingerprint(e.Hash, g.FilterBits)&^1<<g.ValueBits
}

// combine reads a key's value from its two cells.
func (g Geometry) combine(h keyhash.Hash, a, b uint64) gpt.Value {
	objections := ((a^b)>>(g.ValueBits&63)^h.Hi^h.Lo)&^1 | ^(a&b)>>(g.ValueBits&63)&1
	if objections&mirror.Ones(g.FilterBits) != 0 {
		return gpt.Absent
	}
	return gpt.Value((a ^ b) & mirror.Ones(g.ValueBits))
}
