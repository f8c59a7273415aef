// Package forest is Othello hashing (Yu et al., 2017), a map that stores no keys. Package othello
// uses it for values, and package ludo to say which of two buckets a key is in.
//
// A key is an edge between a cell of array A and a cell of array B, and its value
// is the XOR of the two. While the edges make no cycle, the graph is a forest, and any
// value can be set by flipping every cell on one side of its edge.
//
// Unlike in that paper, each block of about 128 keys has arrays and a hash function of
// its own, chosen by a seed. A cycle then costs one block a new seed, and not the whole table, and
// all that a lookup or a change touches is close together.
//
//	forest: | a seed for each block, 8 bits | block 0 | block 1 | ... |
//	block:  | A: 168 cells | B: 128 cells |
//	cell:   | value | in use (1) | fingerprint |    the last two are the filter
//
// A [Role] builds a [Forest], which keeps the cells right as keys change, and looks keys up in
// the cells. A [Map] keeps the same graph beside exact values, and writes cells only on request.
package forest

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/blocks"
	"github.com/bricks/bricks/gpt/internal/mirror"
	"github.com/bricks/bricks/keyhash"
)

const (
	keysPerBlock   = 128             // on average, in a segment that has just been built
	cellsA, cellsB = 168, 128        // in a block's arrays A and B
	cellsPerBlock  = cellsA + cellsB // a multiple of 8, so that blocks share no byte
	seedBits       = 8
)

// Geometry has the numbers that locate a forest's cells. A forest is at the start of its segment, the bits that a
// table has for one range of the key hashes.
type Geometry struct {
	Segments              int // in the whole table
	Blocks                int // in this segment
	ValueBits, FilterBits int
}

// BlocksFor returns how many blocks this number of keys needs.
func BlocksFor(keys int) int { return (keys + keysPerBlock - 1) / keysPerBlock }

// Bits is the forest's length, in bits.
func (g Geometry) Bits() int { return g.cellPos(g.Blocks, 0) }

// cellBits is the width of a cell.
func (g Geometry) cellBits() int { return g.ValueBits + g.FilterBits }

func (g Geometry) blockOf(h keyhash.Hash) int { return blocks.IndexOf(h, g.Segments, g.Blocks) }

// cellPos returns the position of a cell's first bit within the segment.
func (g Geometry) cellPos(block int, c cell) int {
	return g.Blocks*seedBits + (block*cellsPerBlock+int(c))*g.cellBits()
}

// cell is the index of a cell within a block. The cells of A come first, and then those of B.
type cell = uint16

// cellsOf returns a key's two cells under a block's seed. Each comes from 16 bits of Lo, plus seed times another 16.
func cellsOf(h keyhash.Hash, seed uint8) (a, b cell) {
	x := h.Lo * (uint64(seed)<<16 + 1)
	return cell(x >> 48 * cellsA >> 16), cellsA + cell(x>>25%cellsB)
}

// inUseBit is the bit that is set in a cell with an edge, or 0 without a filter. It is the emptiness
// indicator of Shi's dissertation (section 3.4.3), and alone rejects two unknown keys in three.
func (g Geometry) inUseBit() uint64 { return mirror.LowMask(g.FilterBits) & 1 << g.ValueBits }

// payload returns what the XOR of a key's cells must be: its value and its fingerprint.
func (g Geometry) payload(e gpt.Entry) uint64 {
	return uint64(e.Value) | mirror.Fingerprint(e.Hash, g.FilterBits)&^1<<g.ValueBits
}

// combine returns a key's value from the contents of its two cells. It returns [gpt.Absent] if
// there is a filter, and either the fingerprint differs or one of the cells is not in use.
func (g Geometry) combine(h keyhash.Hash, a, b uint64) gpt.Value {
	mismatches := ((a^b)>>(g.ValueBits&63)^h.Hi^h.Lo)&^1 | ^(a&b)>>(g.ValueBits&63)&1
	if mismatches&mirror.LowMask(g.FilterBits) != 0 {
		return gpt.Absent
	}
	return gpt.Value((a ^ b) & mirror.LowMask(g.ValueBits))
}
