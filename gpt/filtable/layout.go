package filtable

import (
	"iter"
	"runtime"
	"slices"
	"unsafe"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/mirror"
	"github.com/bricks/bricks/internal/base/cuckoo"
	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/keyhash"
)

// layout is the builder's side of a Filtable, which has two levels of cuckoo table. It holds the keys of both, and
// decides which level each is in. The first level knows a key only by its class: its two buckets and its tag, a few
// bits of its hash. So a key is there unless another key has the same class. layout implements [mirror.Layout].
type layout struct {
	source        *mirror.Source // the bits that lookups read
	first, second store
	// avoidanceSets are the collision avoidance sets of Shi's dissertation: the keys in the second level, by the id of
	// their class in the first. No key of such a class may enter the first level, where it would hide them.
	avoidanceSets map[uint64][]keyhash.Hash
}

// id identifies a class. It is the same whichever of its two buckets a key starts from.
func (c class) id() uint64 { return uint64(min(c.buckets[0], c.buckets[1]))<<16 | c.tag }

// newLayout writes entries to a zeroed source, and reports whether they fitted.
func newLayout(source *mirror.Source, entries []gpt.Entry) (mirror.Layout, bool) {
	l := &layout{source: source, avoidanceSets: map[uint64][]keyhash.Hash{}}
	l.first, l.second = newStore(source, firstLevel(&source.Shape)), newStore(source, secondLevel(&source.Shape))
	l.second.writesHashes = true
	var hashes [gpt.Lookahead]keyhash.Hash
	for chunk := range slices.Chunk(entries, len(hashes)) {
		for i, e := range chunk {
			hashes[i] = e.Hash
		}
		l.Prefetch(hashes[:len(chunk)])
		for _, e := range chunk {
			if fits := l.Set(e.Hash, e.Value); !fits {
				return nil, false
			}
		}
	}
	return l, true
}

// Set implements [mirror.Layout].
func (l *layout) Set(hash keyhash.Hash, value gpt.Value) bool {
	c, e := firstClass(&l.source.Shape, hash), gpt.Entry{Hash: hash, Value: value}
	cell := l.first.find(l.source.View(), c)
	switch {
	case cell >= 0 && l.first.keys.Items[cell] == hash: // the key is in the first level
		l.first.setValue(cell, value)
		return true
	case cell >= 0: // another key of its class is there, so both go to the second level
		if moved := l.insertSecond(c, l.first.entryIn(cell)); !moved {
			return false
		}
		l.first.clear(cell)
	case l.avoidanceSets[c.id()] == nil: // no other key has its class
		return l.first.insert(c, e)
	case slices.Contains(l.avoidanceSets[c.id()], hash): // the key is in the second level
		l.second.setValue(findSecond(l.source.View(), hash), value)
		return true
	}
	return l.insertSecond(c, e)
}

// insertSecond puts a key into the second level and into the avoidance set of c, its class in the
// first. It reports whether there was room.
func (l *layout) insertSecond(c class, e gpt.Entry) bool {
	if fits := l.second.insert(secondClass(&l.source.Shape, e.Hash), e); !fits {
		return false
	}
	l.avoidanceSets[c.id()] = append(l.avoidanceSets[c.id()], e.Hash)
	return true
}

// Delete implements [mirror.Layout].
func (l *layout) Delete(hash keyhash.Hash) {
	c, view := firstClass(&l.source.Shape, hash), l.source.View()
	if cell := l.first.find(view, c); cell >= 0 && l.first.keys.Items[cell] == hash {
		l.first.clear(cell)
		return
	}
	set := l.avoidanceSets[c.id()]
	i := slices.Index(set, hash)
	if i < 0 {
		return
	}
	l.second.clear(findSecond(view, hash))
	set = slices.Delete(set, i, i+1)
	// A key that is left alone in its class goes back to the first level, or churn would fill the second.
	if len(set) == 1 {
		cell := findSecond(view, set[0])
		if moved := l.first.insert(c, l.second.entryIn(cell)); moved {
			l.second.clear(cell)
			set = nil
		}
	}
	l.avoidanceSets[c.id()] = set
	if len(set) == 0 {
		delete(l.avoidanceSets, c.id())
	}
}

// Prefetch implements [mirror.Layout], for the first level only.
func (l *layout) Prefetch(hashes []keyhash.Hash) {
	lines := make([]unsafe.Pointer, 0, 4*gpt.Lookahead)
	for _, hash := range hashes {
		for _, bucket := range firstClass(&l.source.Shape, hash).buckets {
			lines = append(
				lines,
				l.source.Address(l.first.bucketPos(bucket)),
				unsafe.Pointer(&l.first.keys.Items[bucket*cuckoo.CellsPerBucket]),
			)
		}
	}
	prefetch.Lines(lines)
}

// Len implements [mirror.Layout].
func (l *layout) Len() int { return l.first.count + l.second.count }

// All implements [mirror.Layout].
func (l *layout) All() iter.Seq[gpt.Entry] {
	return func(yield func(gpt.Entry) bool) {
		defer runtime.KeepAlive(l)
		for _, s := range []*store{&l.first, &l.second} {
			for cell := range s.keys.Items {
				if s.tagIn(cell) != 0 && !yield(s.entryIn(cell)) {
					return
				}
			}
		}
	}
}

// store is one level's cuckoo table. Its tags and values are in the source, and it keeps the
// keys beside them. It implements [cuckoo.Table].
type store struct {
	level
	source       *mirror.Source
	keys         *hugemem.Array[keyhash.Hash] // by cell
	writesHashes bool                         // whether the whole hashes are written to the source too, as in the second level
	count        int                          // of keys
	search       cuckoo.Search
}

func newStore(source *mirror.Source, l level) store {
	return store{level: l, source: source, keys: hugemem.New[keyhash.Hash](l.buckets * cuckoo.CellsPerBucket)}
}

// tagIn returns the tag in a cell, which is 0 if the cell is free.
func (s *store) tagIn(cell int) uint64 {
	return s.source.Bits.Load(s.tagPos(cell)) & mirror.LowMask(s.tagBits)
}

// OtherBucket implements [cuckoo.Table].
func (s *store) OtherBucket(cell int) int {
	return s.alternate(cell/cuckoo.CellsPerBucket, s.tagIn(cell))
}

// FreeCell implements [cuckoo.Table].
func (s *store) FreeCell(bucket int) int {
	if free := s.matches(s.source.Bits.Load(s.bucketPos(bucket)), 0); free != 0 {
		return s.cellOf(bucket, free)
	}
	return -1
}

// entryIn returns the key in a cell, with its value.
func (s *store) entryIn(cell int) gpt.Entry {
	return gpt.Entry{Hash: s.keys.Items[cell], Value: s.valueIn(s.source.View(), cell)}
}

func (s *store) setValue(cell int, value gpt.Value) {
	s.source.Put(s.valuePos(cell), s.valueBits, uint64(value))
}

// put writes a key, its tag and its value to a cell.
func (s *store) put(cell int, tag uint64, e gpt.Entry) {
	s.keys.Items[cell] = e.Hash
	s.source.Put(s.tagPos(cell), s.tagBits, tag)
	s.setValue(cell, e.Value)
	if s.writesHashes {
		for i, quarter := range [4]uint64{e.Hash.Hi, e.Hash.Hi >> 32, e.Hash.Lo, e.Hash.Lo >> 32} {
			s.source.Put(cell*hashBits+32*i, 32, quarter)
		}
	}
}

// insert adds a key of class c, moving other keys if it must, and reports whether there was room.
func (s *store) insert(c class, e gpt.Entry) bool {
	path := s.search.Find(s, c.buckets[0], c.buckets[1], nil)
	if path == nil {
		return false
	}
	for i, from := range path[1:] {
		s.put(path[i], s.tagIn(from), s.entryIn(from))
	}
	s.put(path[len(path)-1], c.tag, e)
	s.count++
	return true
}

// clear frees a cell.
func (s *store) clear(cell int) {
	s.source.Put(s.tagPos(cell), s.tagBits, 0)
	s.count--
}
