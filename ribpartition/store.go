package ribpartition

import (
	"iter"
	"runtime"
	"slices"

	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/rowindex"
	"github.com/bricks/bricks/keyhash"
)

const (
	chunkSize = 2 << 20 // a huge page
	// A chunk with less than this in use is emptied into the newest.
	leastUse = 2.0 / 3
	// Rows are in pages, since a long copy cannot be interrupted, and so would keep
	// the workers waiting whenever the collector stops the world.
	rowsPerPage = 1024
)

// store holds a shard's records off the Go heap.
//
//	ID or key ─ index ─▶ row ─▶ place in a chunk, which is a pack
//
// Chunks are only appended to, and never used again, so they can be read without
// a lock. Only get returns a copy: other records last until the next set.
type store struct {
	shelf
	byID, byKey *rowindex.Index
	indexed     func(keyhash.Hash) bool // which keys byKey has

	newest               uint32
	freeRows, freeChunks []uint32
	bytes                int // of the records
}

// shelf is enough of a store to go through its records.
type shelf struct {
	rows   int
	pages  []*[rowsPerPage]location
	chunks []chunk
}

type chunk struct {
	pack   []byte
	used   int                  // by the items that a row still points to
	memory *hugemem.Array[byte] // owns pack
}

// location is where a record begins. In a free row it is zero.
type location struct{ chunk, offset uint32 }

func newStore(indexed func(keyhash.Hash) bool) *store {
	return &store{shelf: shelf{chunks: make([]chunk, 1)}, byID: rowindex.New(), byKey: rowindex.New(), indexed: indexed}
}

func (s *shelf) row(row uint32) *location { return &s.pages[row/rowsPerPage][row%rowsPerPage] }

// inRow returns a row's record, or nil. A record keeps its row for life.
func (s *shelf) inRow(row uint32) Record {
	if at := s.row(row); at.offset != 0 {
		return firstItem(s.chunks[at.chunk].pack[at.offset-sizeSize:])
	}
	return nil
}

// all yields the records as they are now, however the store changes later. Each lasts until the next.
func (s *shelf) all() iter.Seq[Record] {
	frozen := shelf{s.rows, slices.Clone(s.pages), slices.Clone(s.chunks)}
	for i, page := range s.pages {
		frozen.pages[i] = new(*page)
	}
	return func(yield func(Record) bool) {
		defer runtime.KeepAlive(frozen.chunks)
		for row := range frozen.rows {
			if record := frozen.inRow(uint32(row)); record != nil && !yield(record) {
				return
			}
		}
	}
}

func (s *store) len() int { return s.byID.Len() }

func (s *store) find(id uint64) (row uint32, record Record) {
	for row := range s.byID.Rows(rowindex.Hash(id)) {
		if record := s.inRow(row); record.ID() == id {
			return row, record
		}
	}
	return 0, nil
}

// get returns the record with an ID, or nil.
func (s *store) get(id uint64) Record {
	_, record := s.find(id)
	return slices.Clone(record)
}

// withKey returns the record that has an indexed key, or nil.
func (s *store) withKey(key keyhash.Hash) Record {
	for row := range s.byKey.Rows(uint32(key.Lo)) {
		if record := s.inRow(row); record.has(key) {
			return record
		}
	}
	return nil
}

// expect readies the cache for storing a record, which need not be valid.
func (s *store) expect(record Record) {
	if record.valid() {
		s.byID.Prefetch(rowindex.Hash(record.ID()))
		for _, key := range record.Keys() {
			s.byKey.Prefetch(uint32(key.Lo))
		}
	}
}

// set stores a copy of after, or deletes if it is empty.
func (s *store) set(id uint64, after Record) {
	row, before := s.find(id)
	switch {
	case before == nil && len(after) == 0:
		return
	case before == nil:
		row = s.newRow()
		s.byID.Add(rowindex.Hash(id), row)
	case len(after) == 0:
		s.freeRows = append(s.freeRows, row)
		s.byID.Remove(rowindex.Hash(id), row)
	}
	if !slices.Equal(before.hashes(), after.hashes()) {
		s.eachKey(before, row, s.byKey.Remove)
		s.eachKey(after, row, s.byKey.Add)
	}
	s.bytes += len(after) - len(before)

	old, newest := *s.row(row), s.newest
	if *s.row(row) = (location{}); len(after) > 0 {
		*s.row(row) = s.shelve(after)
	}
	if before != nil {
		s.chunks[old.chunk].used -= sizeSize + len(before)
		s.tidy(old.chunk)
	}
	s.tidy(newest)
}

func (s *store) eachKey(record Record, row uint32, do func(hash, row uint32)) {
	for _, key := range record.Keys() {
		if s.indexed(key) {
			do(uint32(key.Lo), row)
		}
	}
}

func pop(free *[]uint32) (last uint32) {
	last, *free = (*free)[len(*free)-1], (*free)[:len(*free)-1]
	return last
}

func (s *store) newRow() uint32 {
	if len(s.freeRows) > 0 {
		return pop(&s.freeRows)
	}
	if s.rows%rowsPerPage == 0 {
		s.pages = append(s.pages, new([rowsPerPage]location))
	}
	s.rows++
	return uint32(s.rows - 1)
}

func (s *store) shelve(record Record) location {
	if len(s.chunks[s.newest].pack)+sizeSize+len(record) > chunkSize {
		if len(s.freeChunks) == 0 {
			s.freeChunks, s.chunks = append(s.freeChunks, uint32(len(s.chunks))), append(s.chunks, chunk{})
		}
		s.newest = pop(&s.freeChunks)
	}
	c := &s.chunks[s.newest]
	if c.memory == nil {
		c.memory = hugemem.New[byte](chunkSize)
		c.pack = c.memory.Items[:0]
	}
	c.pack, c.used = appendItem(c.pack, record), c.used+sizeSize+len(record)
	return location{s.newest, uint32(len(c.pack) - len(record))}
}

// tidy lets go of a chunk that has too little in use, after moving that to the newest.
func (s *store) tidy(index uint32) {
	pack, newest := s.chunks[index].pack, s.newest
	if index == newest || float64(s.chunks[index].used) >= leastUse*float64(len(pack)) {
		return
	}
	for offset := uint32(sizeSize); int(offset) < len(pack); {
		record := firstItem(pack[offset-sizeSize:])
		for row := range s.byID.Rows(rowindex.Hash(record.ID())) {
			if *s.row(row) == (location{index, offset}) {
				*s.row(row) = s.shelve(record)
			}
		}
		offset += sizeSize + uint32(len(record))
	}
	s.chunks[index], s.freeChunks = chunk{}, append(s.freeChunks, index)
	s.tidy(newest) // which may have filled up meanwhile
}
