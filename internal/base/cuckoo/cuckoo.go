// Package cuckoo finds room for a new key in a nearly full cuckoo hash table.
//
// The table is an array of buckets of four cells. A cell holds one key, and each key may
// be in either of two buckets. If both buckets of a new key are full, other keys must move
// to their other buckets first. [Search.Find] returns the shortest such chain of moves.
//
// The package stores no keys and moves none. The caller owns the table, shows it to
// the search through [Table], and then makes the moves itself.
package cuckoo

import "slices"

// CellsPerBucket is the size of a bucket. Cells are numbered across the table, so bucket b starts at cell b*CellsPerBucket.
const Slots = 4

// maxVisited bounds a search, in buckets visited.
const maxTrail = 8192

// BucketsFor returns the number of buckets that the keys would fill to 95%. It adds a few, since chance fills small tables early.
func BucketsFor(keys int) int { return keys*100/95/Slots + 16 }

// Table is the view of a cuckoo table that a search needs.
type Table interface {
	// FreeCell returns the first free cell of a bucket, or -1 if the bucket is full.
	FreeSlot(bucket int) int
	// OtherBucket returns the bucket to which the key in a cell could move.
	Other(slot int) int
}

// Search is a breadth-first search for a free cell. It reuses its memory from call to call. The zero value is ready for use.
type Search struct {
	trail []step // the buckets found so far, in the order of their visits
	path  []int  // the latest result
}

// step is a bucket that the search has reached, and how it got there.
type step struct {
	bucket int
	parent int // index of the previous step in the queue, or -1 at one of the new key's buckets
	via    int // the cell, in the parent's bucket, whose key could move here
}

// Find returns a shortest path that makes room in bucket first or second and that accept agrees to, or nil.
// A path is a list of cells in different buckets. The first cell is free, each cell takes the key
// of the next, and the last takes the new key. Moving keys in that order keeps them all in the
// table at every moment. The path is valid until the next call, and accept may be nil.
func (s *Search) Find(t Table, first, second int, accept func(path []int) bool) []int {
	s.trail = append(s.trail[:0], step{bucket: first, parent: -1}, step{bucket: second, parent: -1})
	for i, expanded := 0, 0; i < len(s.trail); i++ {
		if free := t.FreeSlot(s.trail[i].bucket); free >= 0 {
			valid := s.trace(i, free)
			if valid && (accept == nil || accept(s.path)) {
				return s.path
			}
		}
		// Expanding reads keys, which misses the cache, so it waits until
		// every bucket found so far has proved useless.
		for ; i == len(s.trail)-1 && expanded <= i && i < maxTrail; expanded++ {
			s.expand(t, expanded)
		}
	}
	return nil
}

// expand queues the other bucket of each key in the bucket of step parent.
func (s *Search) expand(t Table, parent int) {
	bucket := s.trail[parent].bucket
	end := t.FreeSlot(bucket) // if the bucket has a free cell, the path to it was refused
	if end < 0 {
		end = (bucket + 1) * Slots
	}
	for slot := bucket * Slots; slot < end; slot++ {
		s.trail = append(s.trail, step{bucket: t.Other(slot), parent: parent, via: slot})
	}
}

// buildPath sets s.path to the way back from a free cell, in the bucket of step end, to a bucket
// of the new key. It reports false if the way passes through a bucket twice.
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
