package forest

import (
	"iter"
	"runtime"
	"sync/atomic"
	"unsafe"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/blocks"
	"github.com/bricks/bricks/gpt/internal/mirror"
	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/keyhash"
)

// Forest is the builder's side of an Othello table (Yu et al., 2017), like the OthelloSet of Shi's dissertation. Each
// key is an edge between two cells, one in array A and one in array B, whose XOR is the key's value. The edges must
// make no cycle, so the graph is a forest. Each block of about 128 keys has its own cells, and a seed that picks its
// hash function. Forest holds the keys and their graph; the values are in the cells alone. It implements
// [mirror.Layout].
type Forest struct {
	Geometry
	source *mirror.Source        // the seeds and cells
	graphs *hugemem.Array[graph] // by block
	count  int                   // of keys

	walk  walk             // scratch space for flipSide
	lines []unsafe.Pointer // scratch space for Prefetch
}

// Build writes entries to a zeroed source, and returns their forest. It reports false if they
// did not fit. It uses every core.
func (r Role) Build(source *mirror.Source, entries []gpt.Entry) (*Forest, bool) {
	g := r.Geometry(&source.Shape)
	f := &Forest{Geometry: g, source: source, graphs: hugemem.New[graph](g.Blocks), count: len(entries)}
	var failed atomic.Bool
	blocks.Sort(g.Segments, g.Blocks, entries).Each(runtime.GOMAXPROCS(0), func(block int, entries []gpt.Entry) {
		var s solver
		if failed.Load() {
			return
		}
		if solved := s.solve(entries, 0); !solved {
			failed.Store(true)
			return
		}
		source.Bits[block] = s.seed
		s.appendCells(source.Bits[g.cellPos(block, 0)/8:][:0], g, entries)
		for i := range entries {
			f.graphs.Items[block].put(i, entries[i].Hash, pairOf(cellsOf(entries[i].Hash, s.seed)))
		}
	})
	return f, !failed.Load()
}

// location is where a key's edge is, or would be.
type location struct {
	*graph     // of the key's block
	start  int // the bit position of the block's cells
	block  int
	pair   pair // the edge's two ends
}

func (f *Forest) locate(hash keyhash.Hash) location {
	block := f.blockOf(hash)
	return location{
		graph: &f.graphs.Items[block],
		start: f.cellPos(block, 0),
		block: block,
		pair:  pairOf(cellsOf(hash, f.source.Bits[block])),
	}
}

// endPos returns the bit position of a cell of the block, given its array (0 for A, 1 for B) and its number there.
func (f *Forest) endPos(at location, array, end uint8) int {
	return at.start + int(cellOf(array, end))*f.cellBits()
}

// storedPayload returns the XOR of a key's two cells: its value and its fingerprint. It leaves out the in-use bit, by
// which a table with a filter marks the cells that have an edge.
func (f *Forest) storedPayload(at location) uint64 {
	bits := f.source.Bits
	return (bits.Load(f.endPos(at, 0, at.pair.a)) ^ bits.Load(f.endPos(at, 1, at.pair.b))) & mirror.LowMask(f.cellBits()) &^ f.inUseBit()
}

// flipSide XORs mask into every cell on the smaller side of a key's edge, which changes the value of that key
// alone. othersAtA and othersAtB count the other edges at its two cells. It reports false, and
// flips nothing, if another path joins the two sides.
func (f *Forest) flipSide(at location, othersAtA, othersAtB int, mask uint64) bool {
	if min(othersAtA, othersAtB) == 0 { // a side is a single cell, as for two keys in three
		array := uint8(min(othersAtA, 1))
		f.source.Flip(f.endPos(at, array, at.pair.endIn(array)), mask)
		return true
	}
	side, count := f.walk.smallerSide(at.graph, at.pair)
	for i := range count {
		f.source.Flip(f.endPos(at, side.array[i], side.end[i]), mask)
	}
	return count > 0
}

// flipInUse flips the in-use bit of each of a key's cells that has no other edge.
func (f *Forest) flipInUse(at location, othersAtA, othersAtB int) {
	for array, others := range [2]int{othersAtA, othersAtB} {
		if f.FilterBits > 0 && others == 0 {
			f.source.Flip(f.endPos(at, uint8(array), at.pair.endIn(uint8(array))), f.inUseBit())
		}
	}
}

// Set implements [mirror.Layout].
func (f *Forest) Set(hash keyhash.Hash, value gpt.Value) bool {
	at, entry := f.locate(hash), gpt.Entry{Hash: hash, Value: value}
	edge, othersAtA, othersAtB := at.edgeBetween(at.pair)
	difference := f.storedPayload(at) ^ f.payload(entry)
	if edge != noEdge && at.hashes[edge] == hash {
		// The key is there already. Its cells are flipped only if its value changes.
		return difference == 0 || f.flipSide(at, othersAtA, othersAtB, difference)
	}
	count := at.count()
	if count == maxKeys {
		return false
	}
	// If the new edge would make a cycle, flipSide flips nothing, and the block needs another seed.
	acyclic := edge == noEdge && f.flipSide(at, othersAtA, othersAtB, difference)
	if acyclic {
		f.flipInUse(at, othersAtA, othersAtB)
		at.put(count, hash, at.pair)
	} else if solved := f.reseed(at, entry); !solved {
		return false
	}
	f.count++
	return true
}

// reseed finds a new seed for a block's keys and one more, and rewrites the block. It reports false,
// and changes nothing, if there is no such seed.
func (f *Forest) reseed(at location, extra gpt.Entry) bool {
	var s solver
	entries := make([]gpt.Entry, 0, maxKeys)
	for _, hash := range at.hashes[:at.count()] {
		entries = append(entries, f.entryOf(hash))
	}
	entries = append(entries, extra)
	if solved := s.solve(entries, f.source.Bits[at.block]+1); !solved {
		return false
	}
	f.source.Put(at.block*seedBits, seedBits, uint64(s.seed))
	f.source.Write(at.start, s.appendCells(make([]byte, 0, 4*cellsPerBlock), f.Geometry, entries))
	for edge, e := range entries {
		at.put(edge, e.Hash, pairOf(cellsOf(e.Hash, s.seed)))
	}
	return true
}

// Delete implements [mirror.Layout]. Without a filter, it changes no cell.
func (f *Forest) Delete(hash keyhash.Hash) {
	at := f.locate(hash)
	edge, othersAtA, othersAtB := at.edgeBetween(at.pair)
	if edge == noEdge || at.hashes[edge] != hash {
		return
	}
	at.remove(edge)
	f.count--
	f.flipInUse(at, othersAtA, othersAtB)
	// Packets go on coming for a key that has just left. If both its cells are still in use, only
	// the fingerprint can reject them, so it is made wrong.
	if f.FilterBits > 1 && min(othersAtA, othersAtB) > 0 {
		noise := (hash.Hi>>16 | 1) & mirror.LowMask(f.FilterBits-1)
		f.flipSide(at, othersAtA, othersAtB, noise<<(f.ValueBits+1))
	}
}

// Prefetch implements [mirror.Layout]. It prefetches each key's graph and cells, and then the hash of its edge.
func (f *Forest) Prefetch(hashes []keyhash.Hash) {
	locations, lines := make([]location, 0, gpt.Lookahead), f.lines[:0]
	for _, hash := range hashes {
		at := f.locate(hash)
		locations = append(locations, at)
		lines = append(at.appendLines(lines), f.source.Address(f.endPos(at, 0, at.pair.a)), f.source.Address(f.endPos(at, 1, at.pair.b)))
	}
	prefetch.Lines(lines)
	f.lines = lines[:0]
	for _, at := range locations {
		edge, _, _ := at.edgeBetween(at.pair)
		f.lines = append(f.lines, unsafe.Pointer(&at.hashes[min(edge, maxKeys-1)]))
	}
	prefetch.Lines(f.lines)
}

// Len implements [mirror.Layout].
func (f *Forest) Len() int { return f.count }

// entryOf reads the value of a key that is in the forest.
func (f *Forest) entryOf(hash keyhash.Hash) gpt.Entry {
	return gpt.Entry{Hash: hash, Value: gpt.Value(f.storedPayload(f.locate(hash)) & mirror.LowMask(f.ValueBits))}
}

// All implements [mirror.Layout].
func (f *Forest) All() iter.Seq[gpt.Entry] {
	return func(yield func(gpt.Entry) bool) {
		defer runtime.KeepAlive(f)
		for block := range f.Blocks {
			g := &f.graphs.Items[block]
			for _, hash := range g.hashes[:g.count()] {
				if !yield(f.entryOf(hash)) {
					return
				}
			}
		}
	}
}
