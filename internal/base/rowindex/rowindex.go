// Package rowindex finds the rows of a table by a key that the rows hold already.
//
// An [Index] keeps only 32 bits of each key's hash and the row's number. That takes about
// 11 bytes a key, whatever the key's size, and nothing on the Go heap. In return the
// index can only suggest rows: the caller ranges over [Index.Rows] and compares each
// row's key with the key that it wants.
package rowindex

import (
	"hash/maphash"
	"iter"
	"runtime"
	"unsafe"

	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/prefetch"
)

// These are occupancies, in percent of the cells.
const (
	growAbove    = 82
	afterResize  = 62
	afterReserve = 75 // after Reserve
	shrinkBelow  = 20
)

// minCells is the size of the smallest index.
const minCells = 512

// Index maps hashes to row numbers, in a hash table with linear probing. It is not safe for concurrent use.
type Index struct {
	memory *hugemem.Array[cell]
	count  int // how many cells are in use
}

// cell is one position in the hash table.
type cell struct {
	hash       uint32
	rowPlusOne uint32 // 0 in a free cell
}

// New returns an empty index.
func New() *Index { return &Index{memory: hugemem.New[cell](minCells)} }

var seed = maphash.MakeSeed()

// Hash hashes a key that is not a hash already. Its results differ between processes.
func Hash(key uint64) uint32 { return uint32(maphash.Comparable(seed, key)) }

// Len is the number of keys.
func (x *Index) Len() int { return x.count }

// home returns the cell at which probing for a hash starts. It keeps cells in the order
// of their hashes, so a resize reads and writes memory in order.
func (x *Index) home(hash uint32) int { return int(uint64(hash) * uint64(len(x.memory.Items)) >> 32) }

// nextCell returns the cell that is probed after cell i.
func (x *Index) nextCell(i int) int {
	if i+1 == len(x.memory.Items) {
		return 0
	}
	return i + 1
}

// Rows yields the rows that were added under a hash. The index may not change meanwhile.
func (x *Index) Rows(hash uint32) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for i := x.home(hash); x.memory.Items[i].rowPlusOne != 0; i = x.nextCell(i) {
			if c := x.memory.Items[i]; c.hash == hash && !yield(c.rowPlusOne-1) {
				return
			}
		}
	}
}

// Prefetch starts loading the cell for a hash, so that the cache misses of several calls overlap.
func (x *Index) Prefetch(hash uint32) {
	prefetch.Lines([]unsafe.Pointer{unsafe.Pointer(&x.memory.Items[x.home(hash)])})
}

// Add records that a row has a key with this hash.
func (x *Index) Add(hash, row uint32) {
	if x.count*100 >= len(x.memory.Items)*growAbove {
		x.resize(x.count * 100 / afterResize)
	}
	x.put(cell{hash: hash, rowPlusOne: row + 1})
	x.count++
}

// put stores c in the first free cell from its home on.
func (x *Index) put(c cell) {
	i := x.home(c.hash)
	for x.memory.Items[i].rowPlusOne != 0 {
		i = x.nextCell(i)
	}
	x.memory.Items[i] = c
}

// Remove undoes one Add of this hash and row. It does nothing if there was none.
func (x *Index) Remove(hash, row uint32) {
	cells, hole := x.memory.Items, x.home(hash)
	for ; cells[hole] != (cell{hash, row + 1}); hole = x.nextCell(hole) {
		if cells[hole].rowPlusOne == 0 {
			return
		}
	}
	// A later entry moves into the hole if probing from its home passes through the hole.
	for i := x.nextCell(hole); cells[i].rowPlusOne != 0; i = x.nextCell(i) {
		if uint(i-x.home(cells[i].hash)) >= uint(i-hole) {
			cells[hole], hole = cells[i], i
		}
	}
	cells[hole] = cell{}
	x.count--
	if x.count*100 < len(cells)*shrinkBelow && len(cells) > minCells {
		x.resize(x.count * 100 / afterResize)
	}
}

// Reserve makes room for this number of keys in all.
func (x *Index) Reserve(keys int) {
	if keys*100 > len(x.memory.Items)*growAbove {
		x.resize(keys * 100 / afterReserve)
	}
}

// resize moves the entries to a new array of this many cells, or of minCells if that is more.
func (x *Index) resize(cells int) {
	old := x.memory
	x.memory = hugemem.New[cell](max(minCells, cells))
	// Gathering the used cells first spares a branch on each that would often mispredict.
	used := 0
	for _, c := range old.Items {
		old.Items[used] = c
		used += int(min(c.rowPlusOne, 1))
	}
	for _, c := range old.Items[:used] {
		x.put(c)
	}
	runtime.KeepAlive(old)
}
