// Package filtable is an engine of the global partition table: the Cuckoo Filtable, from section 3.4.2
// of Shouqian Shi's dissertation. It maps keys to values of 1 to 15 bits, and gives
// [gpt.Absent] for all but 7.6 × 2^-FilterBits of unknown keys.
//
// The first level is a cuckoo filter, 95% full. A bucket has four cells, each with a key's fingerprint,
// called its tag, and its value. Keys that have a tag and a bucket in common would hide each
// other there, so all of them are in a second level, which also keeps their whole hashes.
// Each segment, a range of the key hashes, is one array of bits:
//
//	segment: | hashes of level 2 | buckets of level 1 | buckets of level 2 |
//	bucket:  | tag tag tag tag | value value value value |
//
// Unlike in the dissertation, a key's two buckets follow from each other by its tag. Keys
// then share both buckets or neither, which halves the second level.
//
// [Engine] makes builders and tables, as package gpt describes.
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

// These are widths of a fingerprint, in bits. At MinFilterBits, one key in eight is in the second level already.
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

// format describes the Filtable to package mirror, which provides the builder and the table.
var format = &mirror.Format{
	Name:          "filtable",
	ID:            gpt.Filtable,
	MinFilterBits: MinFilterBits,
	Headroom:      1,

	Sizes:       sizes,
	Bits:        func(s mirror.Shape) int { return secondLevel(&s).bucketPos(s.Sizes[1]) },
	NewLayout:   newLayout,
	Lookup:      lookup,
	LookupBurst: lookupBurst,
}

// sizes returns the number of buckets in each level, for a capacity of this many keys. It finds the number
// of colliding keys by iteration, since they leave the first level, and a smaller first level has more collisions.
func sizes(capacity, filterBits int) [2]int {
	keys, colliding := float64(capacity), 0.0
	for range 20 { // enough rounds for the estimate to converge
		classes := float64(cuckoo.BucketsFor(int(keys-colliding))) / 2 * float64(mirror.LowMask(filterBits))
		colliding = keys * -math.Expm1(-keys/classes)
	}
	byChance := 3 * math.Sqrt(2*colliding) // three standard deviations, as keys collide in pairs
	return [2]int{cuckoo.BucketsFor(int(keys - colliding)), cuckoo.BucketsFor(int(colliding + byChance))}
}

// level is the geometry of the first or the second level. A tag of 0 marks a free cell.
type level struct {
	start              int // the position of the first bucket's first bit within the segment
	buckets            int
	tagBits, valueBits int
}

const hashBits = 8 * keyhash.Size

func firstLevel(s *mirror.Shape) level {
	return level{start: s.Sizes[1] * cuckoo.CellsPerBucket * hashBits, buckets: s.Sizes[0], tagBits: s.FilterBits, valueBits: s.ValueBits}
}

// secondLevel returns the geometry of the second level. It has tags too, so that an unknown key seldom reads a hash.
func secondLevel(s *mirror.Shape) level {
	return level{start: firstLevel(s).bucketPos(s.Sizes[0]), buckets: s.Sizes[1], tagBits: 8, valueBits: s.ValueBits}
}

// bucketPos returns the position of a bucket's first bit within the segment.
func (l level) bucketPos(bucket int) int {
	return l.start + bucket*cuckoo.CellsPerBucket*(l.tagBits+l.valueBits)
}

// tagPos returns the bit position of a cell's tag.
func (l level) tagPos(cell int) int {
	return l.bucketPos(cell/cuckoo.CellsPerBucket) + cell%cuckoo.CellsPerBucket*l.tagBits
}

// valuePos returns the bit position of a cell's value.
func (l level) valuePos(cell int) int {
	return l.bucketPos(cell/cuckoo.CellsPerBucket) + l.valueOffset(cell%cuckoo.CellsPerBucket)
}

// valueOffset returns how many bits into a bucket one of its four values is.
func (l level) valueOffset(inBucket int) int {
	return cuckoo.CellsPerBucket*l.tagBits + inBucket*l.valueBits
}

// class is a key's two buckets and its tag in one level. The first level cannot tell keys of one class apart.
type class struct {
	buckets [2]int
	tag     uint64
}

// tagOf makes a tag, which is never 0, from 32 bits of a hash.
func (l level) tagOf(random uint32) uint64 { return 1 + uint64(random)*mirror.LowMask(l.tagBits)>>32 }

// classOf returns the class of a key with this first bucket, whose tag comes from random.
func (l level) classOf(bucket int, random uint32) class {
	tag := l.tagOf(random)
	return class{buckets: [2]int{bucket, l.alternate(bucket, tag)}, tag: tag}
}

// firstClass returns a key's class in the first level. lookupPortable repeats this computation.
func firstClass(s *mirror.Shape, h keyhash.Hash) class {
	return firstLevel(s).classOf(blocks.IndexOf(h, s.Segments, s.Sizes[0]), uint32(h.Lo))
}

// secondClass returns a key's class in the second level.
func secondClass(s *mirror.Shape, h keyhash.Hash) class {
	return secondLevel(s).classOf(int(uint64(uint32(h.Hi))*uint64(s.Sizes[1])>>32), uint32(h.Lo>>32))
}

// alternate returns the other bucket of a key with this tag. It reflects the bucket about a point
// that the tag picks, and so is its own inverse.
// The tag is mixed well, since evenly spaced points would keep a search among few buckets.
func (l level) alternate(bucket int, tag uint64) int {
	const scatter = 0x9e3779b1 // a prime near 2^32 divided by the golden ratio
	spread := uint32(tag) * scatter
	other := int(uint64((spread^spread>>16)*scatter)*uint64(l.buckets)>>32) - bucket
	return other + l.buckets&(other>>63)
}

// matches returns a word in which the top bit of each of a bucket's four tags is set if that tag equals tag.
func (l level) matches(tags, tag uint64) uint64 {
	lowest := (1 | 1<<(l.tagBits&63)) * (1 | uint64(1)<<(2*l.tagBits&63))
	highest := lowest << ((l.tagBits - 1) & 63)
	difference := tags ^ tag*lowest
	return ^(difference&(highest-lowest) + (highest - lowest) | difference) & highest
}

// cellOf returns the cell of the lowest tag that is marked in a result of level.matches.
func (l level) cellOf(bucket int, matches uint64) int {
	return bucket*cuckoo.CellsPerBucket + int(uint8(bits.TrailingZeros64(matches))/uint8(l.tagBits))
}
