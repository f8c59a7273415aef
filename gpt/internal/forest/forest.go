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

// Forest holds the keys and their graph, as the thesis's OthelloSet does. The values
// are in the cells alone. It implements [mirror.Layout].
type Forest struct {
	Geometry
	source *mirror.Source
	graphs *hugemem.Array[graph]
	count  int

	walk  walk
	lines []unsafe.Pointer
}

// Lay returns a forest of entries, and reports whether they fitted. It uses every core.
func (r Role) Lay(source *mirror.Source, entries []gpt.Entry) (*Forest, bool) {
	g := r.In(&source.Shape)
	f := &Forest{Geometry: g, source: source, graphs: hugemem.New[graph](g.Blocks), count: len(entries)}
	var failed atomic.Bool
	blocks.Sort(g.Segments, g.Blocks, entries).Each(runtime.GOMAXPROCS(0), func(block int, entries []gpt.Entry) {
		var s solver
		if failed.Load() || !s.solve(entries, 0) {
			failed.Store(true)
			return
		}
		source.Bits[block] = s.seed
		s.appendCells(source.Bits[g.cellAt(block, 0)/8:][:0], g, entries)
		for i := range entries {
			f.graphs.Items[block].put(i, entries[i].Hash, pairOf(ends(entries[i].Hash, s.seed)))
		}
	})
	return f, !failed.Load()
}

// place is where a key is, or would be.
type place struct {
	*graph
	start int // of the block's cells
	block int
	pair  pair
}

func (f *Forest) placeOf(hash keyhash.Hash) place {
	block := f.blockOf(hash)
	return place{&f.graphs.Items[block], f.cellAt(block, 0), block, pairOf(ends(hash, f.source.Bits[block]))}
}

func (f *Forest) endAt(p place, array, end uint8) int {
	return p.start + int(cellOf(array, end))*f.width()
}

// xor returns what a key's cells make now, but for their marks.
func (f *Forest) xor(p place) uint64 {
	bits := f.source.Bits
	return (bits.Load(f.endAt(p, 0, p.pair.a)) ^ bits.Load(f.endAt(p, 1, p.pair.b))) & mirror.Ones(f.width()) &^ f.inUse()
}

// flipSide flips the smaller side of a key's edge. It reports false if the sides are joined anyway.
func (f *Forest) flipSide(p place, othersAtA, othersAtB int, mask uint64) bool {
	if min(othersAtA, othersAtB) == 0 { // as for two keys in three
		array := uint8(min(othersAtA, 1))
		f.source.Flip(f.endAt(p, array, p.pair.in(array)), mask)
		return true
	}
	side, count := f.walk.smallerSide(p.graph, p.pair)
	for i := range count {
		f.source.Flip(f.endAt(p, side.array[i], side.end[i]), mask)
	}
	return count > 0
}

// mark flips the mark of each end that has no other edge.
func (f *Forest) mark(p place, othersAtA, othersAtB int) {
	for array, others := range [2]int{othersAtA, othersAtB} {
		if f.FilterBits > 0 && others == 0 {
			f.source.Flip(f.endAt(p, uint8(array), p.pair.in(uint8(array))), f.inUse())
		}
	}
}

// Set implements [mirror.Layout].
func (f *Forest) Set(hash keyhash.Hash, value gpt.Value) bool {
	p, entry := f.placeOf(hash), gpt.Entry{Hash: hash, Value: value}
	edge, othersAtA, othersAtB := p.between(p.pair)
	difference := f.xor(p) ^ f.payload(entry)
	if edge != noEdge && p.hashes[edge] == hash {
		return difference == 0 || f.flipSide(p, othersAtA, othersAtB, difference)
	}
	switch count := p.count(); {
	case count == maxKeys:
		return false
	case edge == noEdge && f.flipSide(p, othersAtA, othersAtB, difference):
		f.mark(p, othersAtA, othersAtB)
		p.put(count, hash, p.pair)
	case !f.reseed(p, entry):
		return false
	}
	f.count++
	return true
}

// reseed solves a block again, with one more key.
func (f *Forest) reseed(p place, extra gpt.Entry) bool {
	var s solver
	entries := make([]gpt.Entry, 0, maxKeys)
	for _, hash := range p.hashes[:p.count()] {
		entries = append(entries, f.entryOf(hash))
	}
	if entries = append(entries, extra); !s.solve(entries, f.source.Bits[p.block]+1) {
		return false
	}
	f.source.Put(p.block*seedBits, seedBits, uint64(s.seed))
	f.source.Write(p.start, s.appendCells(make([]byte, 0, 4*cellsPerBlock), f.Geometry, entries))
	for edge, e := range entries {
		p.put(edge, e.Hash, pairOf(ends(e.Hash, s.seed)))
	}
	return true
}

// Delete implements [mirror.Layout]. Without a filter, it changes no cell.
func (f *Forest) Delete(hash keyhash.Hash) {
	p := f.placeOf(hash)
	edge, othersAtA, othersAtB := p.between(p.pair)
	if edge == noEdge || p.hashes[edge] != hash {
		return
	}
	p.remove(edge)
	f.count--
	// Packets go on coming for a key that has just left. If no mark will stop them, its fingerprint is spoilt.
	if f.mark(p, othersAtA, othersAtB); f.FilterBits > 1 && min(othersAtA, othersAtB) > 0 {
		noise := (hash.Hi>>16 | 1) & mirror.Ones(f.FilterBits-1)
		f.flipSide(p, othersAtA, othersAtB, noise<<(f.ValueBits+1))
	}
}

// Expect implements [mirror.Layout].
func (f *Forest) Expect(hashes []keyhash.Hash) {
	places, lines := make([]place, 0, gpt.Lookahead), f.lines[:0]
	for _, hash := range hashes {
		p := f.placeOf(hash)
		places = append(places, p)
		lines = append(p.appendLines(lines), f.source.Address(f.endAt(p, 0, p.pair.a)), f.source.Address(f.endAt(p, 1, p.pair.b)))
	}
	prefetch.Lines(lines)
	f.lines = lines[:0]
	for _, p := range places {
		edge, _, _ := p.between(p.pair)
		f.lines = append(f.lines, unsafe.Pointer(&p.hashes[min(edge, maxKeys-1)]))
	}
	prefetch.Lines(f.lines)
}

// Len implements [mirror.Layout].
func (f *Forest) Len() int { return f.count }

func (f *Forest) entryOf(hash keyhash.Hash) gpt.Entry {
	return gpt.Entry{Hash: hash, Value: gpt.Value(f.xor(f.placeOf(hash)) & mirror.Ones(f.ValueBits))}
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
