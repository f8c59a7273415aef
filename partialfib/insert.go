package partialfib

import (
	"math/bits"
	"unsafe"

	"github.com/bricks/bricks/internal/base/latch"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/keyhash"
)

// Prefetch starts loading the memory that inserting a few keys will touch, so that their cache
// misses overlap. Only the writer may call it.
func (t *Table[V]) Prefetch(hashes []keyhash.Hash) {
	s := t.current.Load()
	for _, hash := range hashes {
		first, second := bucketsOf(hash, len(s.buckets))
		prefetch.Lines([]unsafe.Pointer{unsafe.Pointer(&s.buckets[first]), unsafe.Pointer(&s.buckets[second])})
	}
	for _, hash := range hashes {
		first, second := bucketsOf(hash, len(s.buckets))
		from, count := s.freeCellOf(first, second), 1
		if from < 0 { // both buckets are full, so a key will have to move
			from, count = first*cellsPerBucket, cellsPerBucket
		}
		for cell := from; cell < from+count; cell++ {
			prefetch.Lines([]unsafe.Pointer{unsafe.Pointer(&s.entries[cell])})
		}
	}
}

// tryPut is the quick way to add a key, and reports whether it did. It does nothing if both of the key's cuckoo
// buckets are full, or if either has the key's tag (16 bits of its hash), so that the key may be there already.
// The first bucket is preferred, since a large burst of lookups then need not read the second.
//
// Few instructions depend on the tags, and no branch is hard to predict. So while the CPU
// waits for one key's buckets, it runs on and asks for the next key's.
func (s *store[V]) tryPut(h keyhash.Hash, value V) bool {
	buckets, tag := s.buckets, uint64(tagOf(h))
	bucket, second := bucketsOf(h, len(buckets))
	tags, secondTags := buckets[bucket].Load(), buckets[second].Load()
	sameTag := zeroTags(tags^tag*eachTag) | zeroTags(secondTags^tag*eachTag)
	free, freeInSecond := zeroTags(tags), zeroTags(secondTags)
	if free == 0 {
		bucket, tags, free = second, secondTags, freeInSecond
	}
	if sameTag != 0 || free == 0 {
		return false
	}
	inBucket := uint(bits.TrailingZeros64(free)) / tagBits % cellsPerBucket
	e := &s.entries[uint(bucket)*cellsPerBucket+inBucket]
	e.hash, e.value = h, value
	latch.Publish(&buckets[bucket], tags|tag<<(inBucket*tagBits))
	return true
}

// insert adds a key that is not in s, moving other keys if it must, and reports whether there was room.
func (t *Table[V]) insert(s *store[V], hash keyhash.Hash, value V) bool {
	first, second := bucketsOf(hash, len(s.buckets))
	if free := s.freeCellOf(first, second); free >= 0 {
		s.put(free, hash, value)
		return true
	}
	s.prefetchOthers(first, second)
	path := t.search.Find(s, first, second, nil)
	if path == nil {
		return false
	}
	for i, from := range path[1:] {
		moving := &s.entries[from]
		t.beginChange(moving)
		s.put(path[i], moving.hash, moving.value)
		s.setTag(from, 0)
		t.latch.End(stripeOf(moving.hash))
	}
	s.put(path[len(path)-1], hash, value)
	return true
}

// freeCellOf returns a free cell of the first bucket, or else of the second, or -1.
func (s *store[V]) freeCellOf(first, second int) int {
	if free := s.FreeCell(first); free >= 0 {
		return free
	}
	return s.FreeCell(second)
}

// prefetchOthers prefetches every bucket that a key of two full buckets could move to. Without
// it, the search would wait for the first bucket's alternatives before it read the second bucket's keys.
func (s *store[V]) prefetchOthers(first, second int) {
	var others [2 * cellsPerBucket]unsafe.Pointer
	for i := range cellsPerBucket {
		others[i] = unsafe.Pointer(&s.buckets[s.OtherBucket(first*cellsPerBucket+i)])
		others[cellsPerBucket+i] = unsafe.Pointer(&s.buckets[s.OtherBucket(second*cellsPerBucket+i)])
	}
	prefetch.Lines(others[:])
}

// OtherBucket implements [cuckoo.Table].
func (s *store[V]) OtherBucket(cell int) int {
	first, second := bucketsOf(s.entries[cell].hash, len(s.buckets))
	return first + second - cell/cellsPerBucket
}
