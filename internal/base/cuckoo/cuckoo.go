// Package cuckoo finds room in a full cuckoo hash table, in which each key may be
// in either of two buckets of four slots.
package cuckoo

import "slices"

// Slots is how many a bucket has. Bucket b has those from b*Slots on.
const Slots = 4

// maxTrail bounds a search, in buckets visited.
const maxTrail = 8192

// BucketsFor says how many are 95% full with so many keys. It adds a few, since chance fills small tables early.
func BucketsFor(keys int) int { return keys*100/95/Slots + 16 }

// Table is what a search reads.
type Table interface {
	// FreeSlot returns the first of a bucket's, or -1.
	FreeSlot(bucket int) int
	// Other returns the other bucket of the key in a slot.
	Other(slot int) int
}

// Search is breadth-first, and keeps its memory for the next. The zero value is ready for use.
type Search struct {
	trail []step
	path  []int
}

type step struct {
	bucket int
	parent int // index of the previous step, or -1 at one of the new key's buckets
	via    int // the slot, in the parent's bucket, whose key could move here
}

// Find returns a shortest path that accept agrees to, or nil. A path is a list of slots
// in different buckets. The first is free, each is for the key of the next, and the last is
// for the new key. Moving keys in that order keeps all in the table at every moment.
// The path lasts until the next call, and accept may be nil.
func (s *Search) Find(t Table, first, second int, accept func(path []int) bool) []int {
	s.trail = append(s.trail[:0], step{bucket: first, parent: -1}, step{bucket: second, parent: -1})
	for i, expanded := 0, 0; i < len(s.trail); i++ {
		if free := t.FreeSlot(s.trail[i].bucket); free >= 0 && s.trace(i, free) && (accept == nil || accept(s.path)) {
			return s.path
		}
		// Expanding reads keys, which misses the cache, so it is put off until
		// every bucket found so far has proved useless.
		for ; i == len(s.trail)-1 && expanded <= i && i < maxTrail; expanded++ {
			s.expand(t, expanded)
		}
	}
	return nil
}

// expand adds the other bucket of each key in one bucket of the trail.
func (s *Search) expand(t Table, parent int) {
	bucket := s.trail[parent].bucket
	end := t.FreeSlot(bucket) // if it has one, accept has refused it
	if end < 0 {
		end = (bucket + 1) * Slots
	}
	for slot := bucket * Slots; slot < end; slot++ {
		s.trail = append(s.trail, step{bucket: t.Other(slot), parent: parent, via: slot})
	}
}

// trace follows the trail back from a free slot, and reports whether it meets no bucket twice.
func (s *Search) trace(end, free int) bool {
	s.path = append(s.path[:0], free)
	for at := s.trail[end]; at.parent >= 0; at = s.trail[at.parent] {
		if slices.ContainsFunc(s.path, func(slot int) bool { return slot/Slots == at.via/Slots }) {
			return false
		}
		s.path = append(s.path, at.via)
	}
	return true
}
