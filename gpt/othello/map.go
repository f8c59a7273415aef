package othello

import (
	"fmt"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/forest"
	"github.com/bricks/bricks/keyhash"
)

// MapSegments is the number of segments, or equal ranges of the key hashes, in a [Map]. Each grows and is exported by
// itself, so no call takes long.
const MapSegments = 16

// Map is an exact map that can export its keys as an Othello table: a compact table that stores no keys, in which
// a key's value is the XOR of two cells. Map keeps its keys as the edges between those cells, so [Map.Image]
// takes one pass, with no search for hash functions.
//
// It is the OthelloMap of the Concury load balancer (Shi et al., 2019). Where that paper has a second
// Othello table to find a key's index, here the edges give it.
//
// Make one with [NewMap]. It is not safe for concurrent use.
type Map[V any] struct{ segments [MapSegments]forest.Map[V] }

// NewMap returns an empty map.
func NewMap[V any]() *Map[V] {
	m := &Map[V]{}
	for i := range m.segments {
		m.segments[i] = forest.NewMap[V](MapSegments)
	}
	return m
}

// Find returns a key's value, or nil. The pointer is valid until the next Set or Delete.
func (m *Map[V]) Find(hash keyhash.Hash) *V { return m.segments[hash.Part(MapSegments)].Find(hash) }

// Set inserts a key or changes its value. Its only error is [gpt.ErrCrowded].
func (m *Map[V]) Set(hash keyhash.Hash, value V) error {
	if found := m.Find(hash); found != nil {
		*found = value
		return nil
	}
	if added := m.segments[hash.Part(MapSegments)].Add(hash, value); !added {
		return gpt.ErrCrowded
	}
	return nil
}

// Delete removes a key, if it is there.
func (m *Map[V]) Delete(hash keyhash.Hash) { m.segments[hash.Part(MapSegments)].Delete(hash) }

// Len is the number of keys.
func (m *Map[V]) Len() (count int) {
	for i := range m.segments {
		count += m.segments[i].Len()
	}
	return count
}

// Image encodes one segment as an update that replaces that segment of an Othello table. The receiver makes a table
// of MapSegments segments with [Engine.NewTable], and passes each image to its Apply. In that table, each key has the
// low valueBits of what project returns for the key.
func (m *Map[V]) Image(segment, valueBits int, project func(keyhash.Hash, V) gpt.Value) ([]byte, error) {
	if segment < 0 || segment >= MapSegments {
		return nil, fmt.Errorf("othello: an image of segment %d of %d", segment, MapSegments)
	}
	s := &m.segments[segment]
	return format.StandaloneImage(s.Shape(valueBits), func(to []byte) []byte { return s.AppendForest(to, valueBits, project) })
}
