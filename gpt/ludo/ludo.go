// Package ludo is Ludo hashing (Shi and Qian, SIGMETRICS 2020). It maps keys to
// values of 1 to 15 bits in 3.69 bits a key, plus 1.05 for each value bit.
//
// It is a cuckoo table, 95% full, from which the keys have been taken away. In their
// place, a one-bit Othello says which of its two buckets a key is in, and each
// bucket has a seed under which its keys fall into different slots:
//
//	segment: | locator: an Othello | bucket 0 | bucket 1 | ... |
//	bucket:  | seed (5) | slot | slot | slot | slot |
//	slot:    | value | fingerprint |
//
// The paper keeps an overflow table for buckets that need a longer seed. Here the
// cuckoo search avoids making one, so a lookup has no such case.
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
	// FilterBits widen each slot, so that all but 2^-FilterBits of strangers are [gpt.Absent].
	FilterBits int
}

// NewTable implements [gpt.Engine].
func (Engine) NewTable(segments int) (gpt.Table, error) { return format.NewTable(segments) }

// Build implements [gpt.Engine].
func (e Engine) Build(segments, valueBits int, entries []gpt.Entry) (gpt.Builder, error) {
	return format.Build(segments, valueBits, e.FilterBits, entries)
}

var format = &mirror.Format{
	Name:     "ludo",
	ID:       gpt.Ludo,
	Headroom: 1,

	Sizes:       func(room, _ int) [2]int { return [2]int{forest.BlocksFor(room), cuckoo.BucketsFor(room)} },
	Bits:        func(s mirror.Shape) int { return geometryOf(&s).bucketAt(s.Sizes[1]) },
	Lay:         lay,
	Lookup:      lookup,
	LookupBurst: lookupBurst,
}

const seedBits = 5

// geometry is that of a segment's buckets.
type geometry struct {
	*mirror.Shape
	start, slotBits int
}

func geometryOf(s *mirror.Shape) geometry {
	return geometry{s, forest.Locator.In(s).Bits(), s.ValueBits + s.FilterBits}
}

// bucketsOf returns the buckets for which the locator says 0 and 1.
func (g geometry) bucketsOf(h keyhash.Hash) [2]int {
	return [2]int{blocks.Of(h, g.Segments, g.Sizes[1]), int(uint64(uint32(h.Hi)) * uint64(g.Sizes[1]) >> 32)}
}

func (g geometry) bucketAt(bucket int) int {
	return g.start + bucket*(seedBits+cuckoo.Slots*g.slotBits)
}

// offsetOf is how far into a bucket a key's slot is, given the bucket's first bits.
func (g geometry) offsetOf(h keyhash.Hash, seed uint64) int {
	return seedBits + slotOf(h, seed)*g.slotBits
}

// slotOf takes the pair of Lo's bits that a seed names.
func slotOf(h keyhash.Hash, seed uint64) int { return int(h.Lo >> (2 * seed & 63) & 3) }

// seedsFor tries all 32 seeds at once, and sets bit 2*seed for each that parts the keys.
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

// chooseSeed keeps the current one if it can, since the other keys then keep their slots.
func chooseSeed(seeds, current uint64) uint64 {
	return (current + uint64(bits.TrailingZeros64(bits.RotateLeft64(seeds, -2*int(current))))/2) % (1 << seedBits)
}

func (g geometry) valueIn(slot uint64, h keyhash.Hash) gpt.Value {
	if slot>>(g.ValueBits&63)&mirror.Ones(g.FilterBits) != mirror.Fingerprint(h, g.FilterBits) {
		return gpt.Absent
	}
	return gpt.Value(slot & mirror.Ones(g.ValueBits))
}
