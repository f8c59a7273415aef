package partialfib

import (
	"unsafe"

	"github.com/bricks/bricks/internal/prefetch"
	"github.com/bricks/bricks/keyhash"
)

// Expect readies the cache for inserting a few keys, so that their misses overlap.
// It is for the writer.
func (t *Table[V]) Expect(hashes []keyhash.Hash) {
	s := t.current.Load()
	for _, hash := range hashes {
		first, second := bucketsOf(hash, len(s.buckets))
		prefetch.Lines([]unsafe.Pointer{unsafe.Pointer(&s.buckets[first]), unsafe.Pointer(&s.buckets[second])})
	}
	for _, hash := range hashes {
		first, second := bucketsOf(hash, len(s.buckets))
		from, count := s.FreeSlot(first), 1
		if from < 0 {
			from = s.FreeSlot(second)
		}
		if from < 0 { // a key will have to make way
			from, count = first*slotsPerBucket, slotsPerBucket
		}
		for slot := from; slot < from+count; slot++ {
			prefetch.Lines([]unsafe.Pointer{unsafe.Pointer(&s.entries[slot])})
		}
	}
}

// insert adds a key that is not in s, and reports whether there was room.
func (t *Table[V]) insert(s *store[V], e *entry[V]) bool {
	first, second := bucketsOf(e.hash, len(s.buckets))
	for _, bucket := range [...]int{first, second} { // most keys need no search
		if free := s.FreeSlot(bucket); free >= 0 {
			s.put(free, e)
			return true
		}
	}
	path := t.search.Find(s, first, second, nil)
	if path == nil {
		return false
	}
	for i, from := range path[1:] {
		moving := &s.entries[from]
		t.beginChange(moving)
		s.put(path[i], moving)
		s.setTag(from, 0)
		t.latch.End(stripeOf(moving.hash))
	}
	s.put(path[len(path)-1], e)
	return true
}

// Other implements [cuckoo.Table].
func (s *store[V]) Other(slot int) int {
	first, second := bucketsOf(s.entries[slot].hash, len(s.buckets))
	return first + second - slot/slotsPerBucket
}
