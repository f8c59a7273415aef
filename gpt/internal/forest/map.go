package forest

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/blocks"
	"github.com/bricks/bricks/gpt/internal/mirror"
	"github.com/bricks/bricks/keyhash"
)

// A Map divides its keys among blocks, and its load is the mean number of keys in a block. It is resized to
// resizedLoad when it leaves the range from minLoad to maxLoad. So while a map grows, the tables that it writes
// are within 7% of the size of a table that was built for the same keys, at 128 keys a block.
const maxLoad, resizedLoad, minLoad = 134, 120, 90

// Map is an exact map for one segment, a range of the key hashes. It can write its keys out as a forest: a compact
// Othello hash table, in which each key is an edge between two cells whose XOR is the key's value. That needs edges
// that make no cycle. Map keeps them so at all times, so AppendForest takes one pass and no search.
type Map[V any] struct {
	segments, count int // the segments of the whole table, and the keys of this one
	blocks          []mapBlock[V]
}

// mapBlock is one block of a Map: its graph, and each key's value at the index of the key's edge.
type mapBlock[V any] struct {
	graph
	values [maxKeys]V
	seed   uint8 // picks the hash function under which the graph has no cycle
}

// NewMap returns an empty segment, for a table of this many segments.
func NewMap[V any](segments int) Map[V] {
	return Map[V]{segments: segments, blocks: make([]mapBlock[V], 1)}
}

// Len is the number of keys.
func (m *Map[V]) Len() int { return m.count }

func (m *Map[V]) blockOf(hash keyhash.Hash) *mapBlock[V] {
	return &m.blocks[blocks.IndexOf(hash, m.segments, len(m.blocks))]
}

// find returns the index of a key's edge, or noEdge.
func (b *mapBlock[V]) find(hash keyhash.Hash) int {
	if edge, _, _ := b.edgeBetween(pairOf(cellsOf(hash, b.seed))); edge != noEdge && b.hashes[edge] == hash {
		return edge
	}
	return noEdge
}

// Find returns a key's value, or nil. The pointer is valid until the next Add or Delete.
func (m *Map[V]) Find(hash keyhash.Hash) *V {
	b := m.blockOf(hash)
	if edge := b.find(hash); edge != noEdge {
		return &b.values[edge]
	}
	return nil
}

// Add inserts a key that is not in the map, and reports whether it fitted.
func (m *Map[V]) Add(hash keyhash.Hash, value V) bool {
	if m.count >= len(m.blocks)*maxLoad {
		m.resize(m.count/resizedLoad + 1)
	}
	added := m.blockOf(hash).add(hash, value)
	if !added { // try again with emptier blocks
		if resized := m.resize(m.count/minLoad + 2); resized {
			added = m.blockOf(hash).add(hash, value)
		}
	}
	if added {
		m.count++
	}
	return added
}

// add inserts a key, under a new seed if its edge would make a cycle. It reports whether the key fitted.
func (b *mapBlock[V]) add(hash keyhash.Hash, value V) bool {
	count, p := b.count(), pairOf(cellsOf(hash, b.seed))
	if count == maxKeys {
		return false
	}
	b.hashes[count], b.values[count] = hash, value
	if edge, othersAtA, othersAtB := b.edgeBetween(p); edge != noEdge || min(othersAtA, othersAtB) > 0 && b.connected(p) {
		return b.reseed(count + 1)
	}
	b.put(count, hash, p)
	return true
}

// connected reports whether a path of several edges joins two cells.
func (b *mapBlock[V]) connected(p pair) bool {
	var w walk
	_, count := w.smallerSide(&b.graph, p)
	return count == 0
}

// reseed finds a seed under which the first count hashes make no cycle, and makes them the graph's edges.
// It reports false, and leaves the edges as they were, if there is no such seed.
func (b *mapBlock[V]) reseed(count int) bool {
	var s solver
	var entries [maxKeys]gpt.Entry
	for i := range count {
		entries[i].Hash = b.hashes[i]
	}
	if solved := s.solve(entries[:count], b.seed); !solved {
		return false
	}
	b.seed = s.seed
	for i := range count {
		b.put(i, b.hashes[i], pairOf(cellsOf(b.hashes[i], b.seed)))
	}
	return true
}

// Delete removes a key, if it is there.
func (m *Map[V]) Delete(hash keyhash.Hash) {
	b := m.blockOf(hash)
	if edge := b.find(hash); edge != noEdge {
		last := b.count() - 1
		b.values[edge] = b.values[last]
		clear(b.values[last : last+1]) // it may hold pointers
		b.remove(edge)
		m.count--
		if m.count < (len(m.blocks)-1)*minLoad {
			m.resize(m.count/resizedLoad + 1)
		}
	}
}

// resize spreads the keys over size blocks. It reports false, and changes nothing, if they do not fit.
func (m *Map[V]) resize(size int) bool {
	resized, counts := make([]mapBlock[V], size), make([]int, size)
	for i := range m.blocks {
		from := &m.blocks[i]
		for edge, hash := range from.hashes[:from.count()] {
			to := blocks.IndexOf(hash, m.segments, size)
			if counts[to] == maxKeys {
				return false
			}
			resized[to].hashes[counts[to]], resized[to].values[counts[to]] = hash, from.values[edge]
			counts[to]++
		}
	}
	for i := range resized {
		if solved := resized[i].reseed(counts[i]); !solved {
			return false
		}
	}
	m.blocks = resized
	return true
}

// Shape returns the dimensions of the table that AppendForest writes, which a reader needs to find the cells. The
// second size, which a forest does not use, is 1.
func (m *Map[V]) Shape(valueBits int) mirror.Shape {
	return mirror.Shape{Segments: m.segments, ValueBits: valueBits, Sizes: [2]int{len(m.blocks), 1}}
}

// AppendForest appends an Othello table of the map's keys: each block's seed, and then each block's cells. In that
// table, a key's value is the low valueBits of what project returns for it.
func (m *Map[V]) AppendForest(to []byte, valueBits int, project func(keyhash.Hash, V) gpt.Value) []byte {
	for i := range m.blocks {
		to = append(to, m.blocks[i].seed)
	}
	var s solver
	var storage [maxKeys]gpt.Entry
	for i := range m.blocks {
		b := &m.blocks[i]
		entries := storage[:b.count()]
		for edge := range entries {
			entries[edge] = gpt.Entry{Hash: b.hashes[edge], Value: project(b.hashes[edge], b.values[edge]) & (1<<valueBits - 1)}
		}
		s.solve(entries, b.seed) // succeeds at once, since this seed gives no cycle
		to = s.appendCells(to, Geometry{ValueBits: valueBits}, entries)
	}
	return to
}
