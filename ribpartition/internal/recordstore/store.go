package recordstore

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
	// A chunk with less than this fraction in use is emptied into the newest chunk.
	minChunkUse = 2.0 / 3
	// Rows are kept in pages, since growing one large array takes a long copy. A copy cannot be interrupted, and so
	// would keep the forwarding threads waiting whenever the garbage collector stops the world.
	rowsPerPage = 1024
)

// Store holds records of the caller's type R outside the Go heap, and finds them by ID or key.
//
//	ID or key ─ index ─▶ row ─▶ location in a chunk
//
// A row is a small number that a record keeps for life, and a chunk is a huge page of records.
// Only Get returns a copy. Other methods return the stored bytes, which are valid until the next Set.
type Store[R ~[]byte] struct {
	rowTable
	byID, byKey *rowindex.Index
	indexed     func(keyhash.Hash) bool // which keys byKey has

	newest               uint32   // the chunk that is being appended to
	freeRows, freeChunks []uint32 // numbers to reuse
	bytes                int      // the total size of the records
}

// rowTable maps rows to records. It is the part of a Store that iterating needs.
type rowTable struct {
	rows   int // how many rows exist, free rows included
	pages  []*[rowsPerPage]location
	chunks []chunk
}

// chunk is an append-only block of length-prefixed records. Its memory is released once nothing refers to it.
type chunk struct {
	pack   []byte
	used   int                  // bytes of the items that a row still points to
	memory *hugemem.Array[byte] // owns pack
}

// location is where a record begins. In a free row it is zero.
type location struct{ chunk, offset uint32 }

// New returns an empty store. WithKey will find a record only by the keys for which indexed is true.
func New[R ~[]byte](indexed func(keyhash.Hash) bool) *Store[R] {
	return &Store[R]{rowTable: rowTable{chunks: make([]chunk, 1)}, byID: rowindex.New(), byKey: rowindex.New(), indexed: indexed}
}

func (t *rowTable) row(row uint32) *location { return &t.pages[row/rowsPerPage][row%rowsPerPage] }

// inRow returns a row's record, or nil if the row is free.
func (t *rowTable) inRow(row uint32) []byte {
	if at := t.row(row); at.offset != 0 {
		return firstItem(t.chunks[at.chunk].pack[at.offset-lengthSize:])
	}
	return nil
}

// InRow returns the record in a row below Rows, or nil if the row is free. A record keeps its row for life.
func (s *Store[R]) InRow(row uint32) R { return s.inRow(row) }

// All yields the records as they are at the call, however the store changes later.
// Iterating needs no lock. Each record is valid only until the next is yielded.
func (s *Store[R]) All() iter.Seq[R] {
	frozen := rowTable{rows: s.rows, pages: slices.Clone(s.pages), chunks: slices.Clone(s.chunks)}
	for i, page := range s.pages {
		frozen.pages[i] = new(*page)
	}
	return func(yield func(R) bool) {
		defer runtime.KeepAlive(frozen.chunks)
		for row := range frozen.rows {
			record := frozen.inRow(uint32(row))
			if record == nil {
				continue
			}
			if !yield(record) {
				return
			}
		}
	}
}

// Len returns the number of records.
func (s *Store[R]) Len() int { return s.byID.Len() }

// KeyCount returns the number of indexed keys.
func (s *Store[R]) KeyCount() int { return s.byKey.Len() }

// Bytes returns the total size of the records.
func (s *Store[R]) Bytes() int { return s.bytes }

// Rows returns the number of rows, free rows included. It never shrinks.
func (s *Store[R]) Rows() int { return s.rows }

// Reserve makes room in the indexes for that many records and keys.
func (s *Store[R]) Reserve(records, keys int) {
	s.byID.Reserve(records)
	s.byKey.Reserve(keys)
}

// find returns the record with an ID and its row, or a nil record.
func (s *Store[R]) find(id uint64) (row uint32, record []byte) {
	for row := range s.byID.Rows(rowindex.Hash(id)) {
		if record := s.inRow(row); ID(record) == id {
			return row, record
		}
	}
	return 0, nil
}

// Get returns a copy of the record with an ID, or nil.
func (s *Store[R]) Get(id uint64) R {
	_, record := s.find(id)
	return slices.Clone(record)
}

// WithKey returns the record that has an indexed key, or nil.
func (s *Store[R]) WithKey(key keyhash.Hash) R {
	for row := range s.byKey.Rows(uint32(key.Lo)) {
		if record := s.inRow(row); hasKey(record, key) {
			return record
		}
	}
	return nil
}

// Prefetch readies the CPU cache for a Set of record.
func (s *Store[R]) Prefetch(record R) {
	s.byID.Prefetch(rowindex.Hash(ID(record)))
	for key := range keysOf(record) {
		s.byKey.Prefetch(uint32(key.Lo))
	}
}

// Set stores a copy of after, whose ID must be id. If after is empty, it deletes the record.
func (s *Store[R]) Set(id uint64, after R) {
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
	if !slices.Equal(KeyHashes(before), KeyHashes(after)) {
		s.eachKey(before, row, s.byKey.Remove)
		s.eachKey(after, row, s.byKey.Add)
	}
	s.bytes += len(after) - len(before)

	old, newest := *s.row(row), s.newest
	*s.row(row) = location{}
	if len(after) > 0 {
		*s.row(row) = s.appendRecord(after)
	}
	if before != nil {
		s.chunks[old.chunk].used -= lengthSize + len(before)
		s.compact(old.chunk)
	}
	s.compact(newest)
}

// eachKey calls do, an index's Add or Remove, for each indexed key of a record.
func (s *Store[R]) eachKey(record []byte, row uint32, do func(hash, row uint32)) {
	for key := range keysOf(record) {
		if s.indexed(key) {
			do(uint32(key.Lo), row)
		}
	}
}

func pop(free *[]uint32) (last uint32) {
	last, *free = (*free)[len(*free)-1], (*free)[:len(*free)-1]
	return last
}

func (s *Store[R]) newRow() uint32 {
	if len(s.freeRows) > 0 {
		return pop(&s.freeRows)
	}
	if s.rows%rowsPerPage == 0 {
		s.pages = append(s.pages, new([rowsPerPage]location))
	}
	s.rows++
	return uint32(s.rows - 1)
}

// appendRecord copies a record to the newest chunk, or to a new chunk if that is full.
func (s *Store[R]) appendRecord(record []byte) location {
	if len(s.chunks[s.newest].pack)+lengthSize+len(record) > chunkSize {
		if len(s.freeChunks) == 0 {
			s.freeChunks = append(s.freeChunks, uint32(len(s.chunks)))
			s.chunks = append(s.chunks, chunk{})
		}
		s.newest = pop(&s.freeChunks)
	}
	c := &s.chunks[s.newest]
	if c.memory == nil {
		c.memory = hugemem.New[byte](chunkSize)
		c.pack = c.memory.Items[:0]
	}
	c.pack = AppendItem(c.pack, record)
	c.used += lengthSize + len(record)
	return location{chunk: s.newest, offset: uint32(len(c.pack) - len(record))}
}

// compact frees a chunk that has too little in use, after moving its live records to the newest chunk.
func (s *Store[R]) compact(index uint32) {
	pack, newest := s.chunks[index].pack, s.newest
	if index == newest || float64(s.chunks[index].used) >= minChunkUse*float64(len(pack)) {
		return
	}
	for offset := uint32(lengthSize); int(offset) < len(pack); {
		record := firstItem(pack[offset-lengthSize:])
		for row := range s.byID.Rows(rowindex.Hash(ID(record))) {
			if *s.row(row) == (location{index, offset}) {
				*s.row(row) = s.appendRecord(record)
			}
		}
		offset += lengthSize + uint32(len(record))
	}
	s.chunks[index] = chunk{}
	s.freeChunks = append(s.freeChunks, index)
	s.compact(newest) // the chunk that was the newest may have filled up meanwhile
}
