// Package partialfib is one node's part of the forwarding table (FIB), as in ScaleBricks (Zhou et al., 2015): an exact,
// bucketed cuckoo hash table from hashed keys to values of any fixed size.
//
// A key lives in one of two buckets, each of four cells. A bucket is one word that has a
// tag, 16 bits of the key's hash, for each cell. The keys and values are in a separate array,
// indexed by cell. The tags are small enough to stay in cache, so a lookup usually costs
// one miss, and an absent key none:
//
//	buckets: | tag tag tag tag | tag tag tag tag | ...
//	entries: | hash value | hash value | hash value | hash value | ...
//
// A caller makes a [Table] with [New]. One goroutine at a time may write. Any number may read
// meanwhile: they take no lock, never wait for the writer, and see each change whole or not at all.
package partialfib

import (
	"fmt"
	"iter"
	"runtime"
	"sync/atomic"

	"github.com/bricks/bricks/internal/base/cuckoo"
	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/latch"
	"github.com/bricks/bricks/keyhash"
)

// These are occupancies, in percent of the cells.
const (
	growAbove    = 95
	afterResize  = 70
	shrinkBelow  = 20
	afterReserve = 88 // after Reserve
	presized     = 94 // with as many keys as New was told to expect
)

// minBuckets is the size of the smallest table. In a smaller one, inserts would often fail by chance well before growAbove.
const minBuckets = 256

// Table maps hashes to values of type V, which must hold no pointers.
type Table[V any] struct {
	current atomic.Pointer[store[V]] // replaced whole by a resize
	count   atomic.Uint64            // of keys

	latch  latch.Latch              // tells readers of changes that overlapped their reads
	shadow *hugemem.Array[entry[V]] // the old state of the one entry being changed, which readers use meanwhile

	floorBuckets int // the number of buckets below which the table does not shrink
	search       cuckoo.Search
}

// New returns a table with room for capacity keys. It grows beyond that, and
// shrinks back, as it must.
func New[V any](capacity int) (*Table[V], error) {
	if err := hugemem.CheckType[V](); err != nil {
		return nil, fmt.Errorf("partialfib: %w", err)
	}
	t := &Table[V]{shadow: hugemem.New[entry[V]](1), floorBuckets: bucketsFor(capacity, presized)}
	t.current.Store(newStore[V](t.floorBuckets))
	return t, nil
}

// bucketsFor returns the number of buckets that the keys would fill to this percentage.
func bucketsFor(keys, percent int) int {
	return max(minBuckets, keys*100/percent/cellsPerBucket+1)
}

// Len is the number of keys.
func (t *Table[V]) Len() int { return int(t.count.Load()) }

// Cells is the number of keys that would fill the table completely.
func (t *Table[V]) Cells() int { return len(t.current.Load().entries) }

// Bytes is the memory that the table takes.
func (t *Table[V]) Bytes() int {
	s := t.current.Load()
	return s.bucketMemory.Bytes() + s.entryMemory.Bytes()
}

// Set inserts a key or replaces its value.
func (t *Table[V]) Set(hash keyhash.Hash, value V) {
	s := t.current.Load()
	full := t.Len()*100 >= len(s.entries)*growAbove
	if !full {
		if added := s.tryPut(hash, value); added {
			latch.Increment(&t.count)
			return
		}
	}
	if e := s.entryOf(hash); e != nil {
		t.beginChange(e)
		e.value = value
		t.latch.End(stripeOf(hash))
		return
	}
	if full {
		s = t.resize(bucketsFor(t.Len(), afterResize))
	}
	for !t.insert(s, hash, value) {
		s = t.resize(len(s.buckets) * 3 / 2)
	}
	latch.Increment(&t.count)
}

// Reserve makes room for about this number of keys in all. It resizes once, where inserts would resize many times.
func (t *Table[V]) Reserve(keys int) {
	if keys*100 > t.Cells()*growAbove {
		t.resize(bucketsFor(keys, afterReserve))
	}
}

// Delete removes a key, and reports whether it was there.
func (t *Table[V]) Delete(hash keyhash.Hash) bool {
	s := t.current.Load()
	cell := s.find(hash)
	if cell < 0 {
		return false
	}
	t.beginChange(&s.entries[cell])
	s.setTag(cell, 0)
	t.latch.End(stripeOf(hash))
	latch.Publish(&t.count, t.count.Load()-1)
	if t.Len()*100 < len(s.entries)*shrinkBelow && len(s.buckets) > t.floorBuckets {
		t.resize(max(t.floorBuckets, bucketsFor(t.Len(), afterResize)))
	}
	return true
}

// All yields every key and value. Only the writer may call it, and must not change
// the table meanwhile.
func (t *Table[V]) All() iter.Seq2[keyhash.Hash, V] {
	return func(yield func(keyhash.Hash, V) bool) {
		s := t.current.Load()
		defer runtime.KeepAlive(s)
		for cell := range s.entries {
			if s.tag(cell) != 0 && !yield(s.entries[cell].hash, s.entries[cell].value) {
				return
			}
		}
	}
}

// beginChange copies an entry to the shadow, and sends the key's readers there until the caller calls latch.End.
func (t *Table[V]) beginChange(e *entry[V]) {
	t.shadow.Items[0] = *e
	t.latch.Begin(stripeOf(e.hash))
}

// resize fills a new store of at least this many buckets, and makes it current. Readers use the old store until then.
func (t *Table[V]) resize(buckets int) *store[V] {
	old := t.current.Load()
	// A scratch table has a latch of its own, so its moves disturb no reader.
	scratch := &Table[V]{shadow: hugemem.New[entry[V]](1)}
	for ; ; buckets = buckets * 3 / 2 {
		fresh := newStore[V](buckets)
		if fits := scratch.insertAll(fresh, old); fits {
			t.current.Store(fresh)
			return fresh
		}
	}
}

// insertAll copies every entry to an empty store, and reports whether they all fitted. Where it can, it
// keeps a key that was in its first bucket in its first, and likewise for the second. A bucket's number
// rises with the hash bits that pick it, so both stores are then gone through in order.
func (t *Table[V]) insertAll(to, from *store[V]) bool {
	defer runtime.KeepAlive(from)
	for cell := range from.entries {
		if from.tag(cell) == 0 {
			continue
		}
		e := &from.entries[cell]
		bucket, other := bucketsOf(e.hash, len(to.buckets))
		if first, _ := bucketsOf(e.hash, len(from.buckets)); first != cell/cellsPerBucket {
			bucket = other
		}
		if free := to.FreeCell(bucket); free >= 0 {
			to.put(free, e.hash, e.value)
		} else if !t.insert(to, e.hash, e.value) {
			return false
		}
	}
	return true
}
