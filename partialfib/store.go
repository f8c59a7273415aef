package partialfib

import (
	"math/bits"
	"sync/atomic"

	"github.com/bricks/bricks/internal/base/cuckoo"
	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/latch"
	"github.com/bricks/bricks/keyhash"
)

const (
	cellsPerBucket = cuckoo.CellsPerBucket
	tagBits        = 16
	eachTag        = 0x0001_0001_0001_0001 // multiplying a tag by this repeats it in all four cells
	topOfEachTag   = eachTag << (tagBits - 1)
)

// entry is the content of a cell: a key and its value.
type entry[V any] struct {
	hash  keyhash.Hash
	value V
}

// store is the cuckoo table's memory at one size. A resize makes a new store. A key is in one of the four cells of
// one of its two buckets.
type store[V any] struct {
	buckets []atomic.Uint64 // a tag for each cell; tag 0 marks a free cell
	entries []entry[V]      // by cell

	// These own the memory of the slices above, which is unmapped once the store is unreachable.
	bucketMemory *hugemem.Array[atomic.Uint64]
	entryMemory  *hugemem.Array[entry[V]]
}

func newStore[V any](buckets int) *store[V] {
	s := &store[V]{
		bucketMemory: hugemem.New[atomic.Uint64](buckets),
		entryMemory:  hugemem.New[entry[V]](buckets * cellsPerBucket),
	}
	s.buckets, s.entries = s.bucketMemory.Items, s.entryMemory.Items
	return s
}

// tagOf returns the 16 bits of a hash that stand for the key in its bucket. A tag is never 0.
func tagOf(h keyhash.Hash) uint16 { return max(uint16(h.Hi>>8), 1) }

// stripeOf returns which of the latch's sequence locks guards a key. Keys with the same tag must share
// one. Inserts take no latch, so a cell may be refilled while a reader that its old tag led
// there reads it. The old key's deletion then makes that reader try again.
func stripeOf(h keyhash.Hash) uint8 { return uint8(tagOf(h)) }

// bucketsOf returns a key's two buckets, in a table of count buckets.
func bucketsOf(h keyhash.Hash, count int) (first, second int) {
	return int(h.Lo >> 32 * uint64(count) >> 32), int(uint64(uint32(h.Lo)) * uint64(count) >> 32)
}

// matches returns a word in which the top bit of each of the bucket's tags is set if that tag equals tag.
func matches(bucket uint64, tag uint16) uint64 {
	difference := bucket ^ uint64(tag)*eachTag
	return ^(difference&^topOfEachTag + ^uint64(topOfEachTag) | difference) & topOfEachTag
}

// zeroTags is a cheaper matches(bucket, 0), which may also mark tags above the lowest zero.
func zeroTags(bucket uint64) uint64 { return (bucket - eachTag) &^ bucket & topOfEachTag }

// firstMatch returns the cell of the lowest tag that is marked in a result of matches.
func firstMatch(bucket int, marked uint64) int {
	return bucket*cellsPerBucket + bits.TrailingZeros64(marked)/tagBits
}

// tag returns the tag of a cell, which is 0 if the cell is free.
func (s *store[V]) tag(cell int) uint16 {
	return uint16(s.buckets[cell/cellsPerBucket].Load() >> (cell % cellsPerBucket * tagBits))
}

// setTag writes a cell's tag with a release store, so a reader that sees the tag sees the entry too.
func (s *store[V]) setTag(cell int, tag uint16) {
	bucket, shift := &s.buckets[cell/cellsPerBucket], cell%cellsPerBucket*tagBits
	latch.Publish(bucket, bucket.Load()&^(0xffff<<shift)|uint64(tag)<<shift)
}

// put fills a free cell. The tag comes last, since readers find the entry by it.
func (s *store[V]) put(cell int, h keyhash.Hash, value V) {
	e := &s.entries[cell]
	e.hash, e.value = h, value
	s.setTag(cell, tagOf(h))
}

// find returns the key's cell, or -1. It reads both buckets before it looks at either, so that their misses overlap.
func (s *store[V]) find(h keyhash.Hash) int {
	first, second := bucketsOf(h, len(s.buckets))
	inFirst, inSecond := matches(s.buckets[first].Load(), tagOf(h)), matches(s.buckets[second].Load(), tagOf(h))
	// The second bucket's marks are the odd bits, which lets a mask choose the bucket where a branch would mispredict.
	for marked := inFirst>>1 | inSecond; marked != 0; marked &= marked - 1 {
		isSecond := bits.TrailingZeros64(marked) & 1
		if cell := firstMatch(first^(first^second)&-isSecond, marked); s.entries[cell].hash == h {
			return cell
		}
	}
	return -1
}

// entryOf returns the key's entry, or nil.
func (s *store[V]) entryOf(h keyhash.Hash) *entry[V] {
	if cell := s.find(h); cell >= 0 {
		return &s.entries[cell]
	}
	return nil
}

// FreeCell implements [cuckoo.Table].
func (s *store[V]) FreeCell(bucket int) int {
	if free := matches(s.buckets[bucket].Load(), 0); free != 0 {
		return firstMatch(bucket, free)
	}
	return -1
}
