package partialfib

import (
	"unsafe"

	"github.com/bricks/bricks/internal/prefetch"
	"github.com/bricks/bricks/keyhash"
)

// maxTrail bounds the search for a free slot, in buckets visited.
const maxTrail = 8192

// step is a bucket in the breadth-first search for a free slot.
type step struct {
	bucket int
	parent int // index of the previous step, or -1 at one of the new key's buckets
	via    int // the slot, in the parent's bucket, whose key could move here
}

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
		from, count := s.freeSlot(first), 1
		if from < 0 {
			from = s.freeSlot(second)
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
	t.trail = append(t.trail[:0], step{bucket: first, parent: -1}, step{bucket: second, parent: -1})
	expanded := 0
	for i := 0; i < len(t.trail); i++ {
		if free := s.freeSlot(t.trail[i].bucket); free >= 0 {
			s.put(t.shiftAlong(s, i, free), e)
			return true
		}
		// Expanding reads entries, which misses the cache, so it is put off
		// until every bucket found so far has proved full.
		if i == len(t.trail)-1 && len(t.trail) < maxTrail {
			t.expand(s, expanded)
			expanded++
		}
	}
	return false
}

// expand adds the other bucket of each key in one full bucket of the trail.
func (t *Table[V]) expand(s *store[V], parent int) {
	bucket := t.trail[parent].bucket
	for slot := bucket * slotsPerBucket; slot < (bucket+1)*slotsPerBucket; slot++ {
		first, second := bucketsOf(s.entries[slot].hash, len(s.buckets))
		t.trail = append(t.trail, step{bucket: first + second - bucket, parent: parent, via: slot})
	}
}

// shiftAlong moves the free slot from the end of a path to its start. Going
// backwards keeps every key in the table at every moment. The path is a
// shortest one, so it visits no bucket twice.
func (t *Table[V]) shiftAlong(s *store[V], end, free int) int {
	for at := t.trail[end]; at.parent >= 0; at = t.trail[at.parent] {
		moving := &s.entries[at.via]
		t.beginChange(moving)
		s.put(free, moving)
		s.setTag(at.via, 0)
		t.latch.End(stripeOf(moving.hash))
		free = at.via
	}
	return free
}
