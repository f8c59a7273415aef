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
const CellsPerBucket = 4

// maxVisited bounds a search, in buckets visited.
const maxVisited = 8192

// BucketsFor returns the number of buckets that the keys would fill to 95%. It adds a few, since chance fills small tables early.
func BucketsFor(keys int) int { return keys*100/95/CellsPerBucket + 16 }

// Table is the view of a cuckoo table that a search needs.
type Table interface {
	// FreeCell returns the first free cell of a bucket, or -1 if the bucket is full.
	FreeCell(bucket int) int
	// OtherBucket returns the bucket to which the key in a cell could move.
	OtherBucket(cell int) int
}

// Search is a breadth-first search for a free cell. It reuses its memory from call to call. The zero value is ready for use.
type Search struct {
	queue []step // the buckets found so far, in the order of their visits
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
	s.queue = append(s.queue[:0], step{bucket: first, parent: -1}, step{bucket: second, parent: -1})
	for i, expanded := 0, 0; i < len(s.queue); i++ {
		if free := t.FreeCell(s.queue[i].bucket); free >= 0 {
			valid := s.buildPath(i, free)
			if valid && (accept == nil || accept(s.path)) {
				return s.path
			}
		}
		// Expanding reads keys, which misses the cache, so it waits until
		// every bucket found so far has proved useless. expand lengthens s.queue, so this loop
		// ends as soon as one expansion has queued a bucket for the outer loop to try.
		for ; i == len(s.queue)-1 && expanded <= i && i < maxVisited; expanded++ {
			s.expand(t, expanded)
		}
	}
	return nil
}

// expand queues the other bucket of each key in the bucket of step parent.
func (s *Search) expand(t Table, parent int) {
	bucket := s.queue[parent].bucket
	end := t.FreeCell(bucket) // if the bucket has a free cell, the path to it was refused
	if end < 0 {
		end = (bucket + 1) * CellsPerBucket
	}
	for cell := bucket * CellsPerBucket; cell < end; cell++ {
		s.queue = append(s.queue, step{bucket: t.OtherBucket(cell), parent: parent, via: cell})
	}
}

// buildPath sets s.path to the way back from a free cell, in the bucket of step end, to a bucket
// of the new key. It reports false if the way passes through a bucket twice.
func (s *Search) buildPath(end, free int) bool {
	s.path = append(s.path[:0], free)
	for at := s.queue[end]; at.parent >= 0; at = s.queue[at.parent] {
		if slices.ContainsFunc(s.path, func(cell int) bool { return cell/CellsPerBucket == at.via/CellsPerBucket }) {
			return false
		}
		s.path = append(s.path, at.via)
	}
	return true
}
