// Package filtable is the Cuckoo Filtable, the table of the Cuckoo Forwarder (Shi,
// dissertation, section 3.4.2). It maps keys to values of 1 to 15 bits, and knows
// all but 7.6 × 2^-FilterBits of strangers for [gpt.Absent].
//
// The first level is a cuckoo filter, 95% full, with a value beside each fingerprint.
// Keys that have a fingerprint and a bucket in common would hide each other there,
// so all of them are in a second level, which keeps their whole hashes:
//
//	segment: | hashes of level 2 | buckets of level 1 | buckets of level 2 |
//	bucket:  | tag tag tag tag | value value value value |
//
// Unlike the thesis's, a key's two buckets follow from each other by its tag. Keys
// then share both buckets or neither, which halves the second level.
package filtable

import (
	"cmp"
	"math"
	"math/bits"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/blocks"
	"github.com/bricks/bricks/gpt/internal/mirror"
	"github.com/bricks/bricks/internal/base/cuckoo"
	"github.com/bricks/bricks/keyhash"
)

// The widths of a fingerprint. At the least, one key in eight is in the second level already.
const (
	MinFilterBits     = 6
	DefaultFilterBits = 8
)

// Engine is the Filtable as a [gpt.Engine].
type Engine struct {
	// FilterBits is the width of a fingerprint. 0 means DefaultFilterBits.
	FilterBits int
}

// NewTable implements [gpt.Engine].
func (Engine) NewTable(segments int) (gpt.Table, error) { return format.NewTable(segments) }

// Build implements [gpt.Engine].
func (e Engine) Build(segments, valueBits int, entries []gpt.Entry) (gpt.Builder, error) {
	return format.Build(segments, valueBits, cmp.Or(e.FilterBits, DefaultFilterBits), entries)
}

var format = &mirror.Format{
	Name:            "filtable",
	ID:              gpt.Filtable,
	LeastFilterBits: MinFilterBits,
	Headroom:        1,

	Sizes:       sizes,
	Bits:        func(s mirror.Shape) int { return secondLevel(&s).bucketAt(s.Sizes[1]) },
	Lay:         lay,
	Lookup:      lookup,
	LookupBurst: lookupBurst,
}

// sizes solves for how many keys collide, which is more the smaller that makes the first level.
func sizes(room, filterBits int) [2]int {
	keys, colliding := float64(room), 0.0
	for range 20 {
		classes := float64(cuckoo.BucketsFor(int(keys-colliding))) / 2 * float64(mirror.Ones(filterBits))
		colliding = keys * -math.Expm1(-keys/classes)
	}
	byChance := 3 * math.Sqrt(2*colliding)
	return [2]int{cuckoo.BucketsFor(int(keys - colliding)), cuckoo.BucketsFor(int(colliding + byChance))}
}

// level is the geometry of one. A tag of 0 marks a free slot.
type level struct{ start, buckets, tagBits, valueBits int }

const hashBits = 8 * keyhash.Size

func firstLevel(s *mirror.Shape) level {
	return level{s.Sizes[1] * cuckoo.Slots * hashBits, s.Sizes[0], s.FilterBits, s.ValueBits}
}

// secondLevel has tags too, so that a stranger seldom reads a hash.
func secondLevel(s *mirror.Shape) level {
	return level{firstLevel(s).bucketAt(s.Sizes[0]), s.Sizes[1], 8, s.ValueBits}
}

func (l level) bucketAt(bucket int) int { return l.start + bucket*cuckoo.Slots*(l.tagBits+l.valueBits) }
func (l level) tagAt(slot int) int {
	return l.bucketAt(slot/cuckoo.Slots) + slot%cuckoo.Slots*l.tagBits
}

func (l level) valueAt(slot int) int {
	return l.bucketAt(slot/cuckoo.Slots) + l.valueOffset(slot%cuckoo.Slots)
}

// valueOffset is how far into a bucket one of its four values is.
func (l level) valueOffset(place int) int { return cuckoo.Slots*l.tagBits + place*l.valueBits }

// class is all that a level knows of a key.
type class struct {
	buckets [2]int
	tag     uint64
}

func (l level) tagOf(random uint32) uint64 { return 1 + uint64(random)*mirror.Ones(l.tagBits)>>32 }

func (l level) classOf(bucket int, random uint32) class {
	tag := l.tagOf(random)
	return class{[2]int{bucket, l.other(bucket, tag)}, tag}
}

// firstClass is spelt out once more in lookupPortable.
func firstClass(s *mirror.Shape, h keyhash.Hash) class {
	return firstLevel(s).classOf(blocks.Of(h, s.Segments, s.Sizes[0]), uint32(h.Lo))
}

func secondClass(s *mirror.Shape, h keyhash.Hash) class {
	return secondLevel(s).classOf(int(uint64(uint32(h.Hi))*uint64(s.Sizes[1])>>32), uint32(h.Lo>>32))
}

// other mirrors a bucket about a point that the tag picks, and so is its own inverse.
// The tag is mixed well, since evenly spaced points would keep a search among few buckets.
func (l level) other(bucket int, tag uint64) int {
	const scatter = 0x9e3779b1
	spread := uint32(tag) * scatter
	other := int(uint64((spread^spread>>16)*scatter)*uint64(l.buckets)>>32) - bucket
	return other + l.buckets&(other>>63)
}

// matches has a bit for each of a bucket's tags that equals tag.
func (l level) matches(tags, tag uint64) uint64 {
	lowest := (1 | 1<<(l.tagBits&63)) * (1 | uint64(1)<<(2*l.tagBits&63))
	highest := lowest << ((l.tagBits - 1) & 63)
	difference := tags ^ tag*lowest
	return ^(difference&(highest-lowest) + (highest - lowest) | difference) & highest
}

// slotOf is that of the lowest bit in matches.
func (l level) slotOf(bucket int, matches uint64) int {
	return bucket*cuckoo.Slots + int(uint8(bits.TrailingZeros64(matches))/uint8(l.tagBits))
}
