// Package ludo is an engine of the global partition table: Ludo hashing (Shi and Qian, SIGMETRICS 2020). It maps keys to
// values of 1 to 15 bits in 3.69 bits a key, plus 1.05 for each value bit.
//
// It is a cuckoo table, 95% full, from which the keys have been taken away. In their
// place, a one-bit Othello table, the locator, says which of its two buckets a key is in. Each bucket
// has four fields (the paper's slots), and a seed under which its keys fall into different fields.
// Each segment, a range of the key hashes, is one array of bits:
//
//	segment: | locator | bucket 0 | bucket 1 | ... |
//	bucket:  | seed (5) | field | field | field | field |
//	field:   | value | fingerprint |
//
// The paper keeps an overflow table for buckets that need a longer seed. Here the
// cuckoo search avoids making one, so a lookup has no such case.
//
// [Engine] makes builders and tables, as package gpt describes.
package ludo

import (
	"math/bits"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/blocks"
	"github.com/bricks/bricks/gpt/internal/forest"
	"github.com/bricks/bricks/gpt/internal/mirror"
	"github.com/bricks/bricks/internal/base/cuckoo"
	"github.com/bricks/bricks/keyhash"
)

// Engine is Ludo as a [gpt.Engine].
type Engine struct {
	// FilterBits widen each field, so that all but 2^-FilterBits of unknown keys are [gpt.Absent].
	FilterBits int
}

// NewTable implements [gpt.Engine].
func (Engine) NewTable(segments int) (gpt.Table, error) { return format.NewTable(segments) }

// Build implements [gpt.Engine].
func (e Engine) Build(segments, valueBits int, entries []gpt.Entry) (gpt.Builder, error) {
	return format.Build(segments, valueBits, e.FilterBits, entries)
}

// format describes Ludo to package mirror, which provides the builder and the table.
// A shape's two sizes count the locator's blocks and the buckets.
var format = &mirror.Format{
	Name:     "ludo",
	ID:       gpt.Ludo,
	Headroom: 1,

	Sizes:       func(capacity, _ int) [2]int { return [2]int{forest.BlocksFor(capacity), cuckoo.BucketsFor(capacity)} },
	Bits:        func(s mirror.Shape) int { return geometryOf(&s).bucketPos(s.Sizes[1]) },
	NewLayout:   newLayout,
	Lookup:      lookup,
	LookupBurst: lookupBurst,
}

const seedBits = 5

// geometry locates the buckets in a segment's bits.
type geometry struct {
	*mirror.Shape
	start     int // the position of the first bucket, after the locator
	fieldBits int
}

func geometryOf(s *mirror.Shape) geometry {
	return geometry{Shape: s, start: forest.Locator.Geometry(s).Bits(), fieldBits: s.ValueBits + s.FilterBits}
}

// bucketsOf returns a key's two buckets: the one for which the locator says 0, and the one for which it says 1.
func (g geometry) bucketsOf(h keyhash.Hash) [2]int {
	return [2]int{blocks.IndexOf(h, g.Segments, g.Sizes[1]), int(uint64(uint32(h.Hi)) * uint64(g.Sizes[1]) >> 32)}
}

// bucketPos returns the position of a bucket's first bit within the segment.
func (g geometry) bucketPos(bucket int) int {
	return g.start + bucket*(seedBits+cuckoo.CellsPerBucket*g.fieldBits)
}

// offsetOf returns how many bits into its bucket a key's field is. Only the low seedBits of seed count.
func (g geometry) offsetOf(h keyhash.Hash, seed uint64) int {
	return seedBits + fieldOf(h, seed)*g.fieldBits
}

// fieldOf returns which of a bucket's fields a key uses. It is the pair of Lo's bits that the seed names.
func fieldOf(h keyhash.Hash, seed uint64) int { return int(h.Lo >> (2 * seed & 63) & 3) }

// seedsFor tries all 32 seeds at once, and sets bit 2*seed for each that gives the keys different fields.
func seedsFor(keys []keyhash.Hash) uint64 {
	seeds := uint64(0x5555_5555_5555_5555)
	for i := range keys {
		for j := range i {
			difference := keys[i].Lo ^ keys[j].Lo
			seeds &= difference | difference>>1
		}
	}
	return seeds
}

// chooseSeed picks a seed from a result of seedsFor. It keeps the current seed if it can, since the
// other keys then keep their fields.
func chooseSeed(seeds, current uint64) uint64 {
	return (current + uint64(bits.TrailingZeros64(bits.RotateLeft64(seeds, -2*int(current))))/2) % (1 << seedBits)
}

// valueIn returns the value in a field, or [gpt.Absent] if the field's fingerprint is not the key's.
func (g geometry) valueIn(field uint64, h keyhash.Hash) gpt.Value {
	if field>>(g.ValueBits&63)&mirror.LowMask(g.FilterBits) != mirror.Fingerprint(h, g.FilterBits) {
		return gpt.Absent
	}
	return gpt.Value(field & mirror.LowMask(g.ValueBits))
}
