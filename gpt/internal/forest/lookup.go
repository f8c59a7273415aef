package forest

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/mirror"
	"github.com/bricks/bricks/keyhash"
)

//go:generate go run -C ../../../tools ./kernels -pkg forest -out ../gpt/internal/forest/kernels_amd64.s -stubs ../gpt/internal/forest/kernels_amd64.go

// Role says what a forest holds for each key, which decides the width of its cells. A forest is an Othello hash
// table: a key's value is the XOR of two cells, which the key's hash and the seed of its block pick.
type Role bool

const (
	// Values is a forest that holds the table's own values and filter bits, as in package othello.
	Values Role = false
	// Locator is a forest that holds one bit for each key: in package ludo, which of its two buckets the key is in.
	Locator Role = true
)

// Geometry returns the geometry of the forest in a segment (one range of the key hashes) of this shape. The shape's
// first size counts the blocks.
func (r Role) Geometry(s *mirror.Shape) Geometry {
	if r == Locator {
		return Geometry{Segments: s.Segments, Blocks: s.Sizes[0], ValueBits: 1}
	}
	return Geometry{Segments: s.Segments, Blocks: s.Sizes[0], ValueBits: s.ValueBits, FilterBits: s.FilterBits}
}

// Lookup returns the value of one key.
func (r Role) Lookup(view mirror.View, hash keyhash.Hash) gpt.Value {
	g := r.Geometry(&view.Shape)
	block := g.blockOf(hash)
	a, b := cellsOf(hash, uint8(view.Load(block*seedBits)))
	return g.combine(hash, view.Load(g.cellPos(block, a)), view.Load(g.cellPos(block, b)))
}

// These columns give the vector kernel a Locator's widths: no filter, and values of one bit.
var allZero, allOne = mirror.Column{}, mirror.Column{1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1}

// LookupBurst looks up at most [mirror.BurstSize] keys, with the vector kernel where it can.
func (r Role) LookupBurst(d *mirror.Directory, hashes []keyhash.Hash, values []gpt.Value) {
	done := d.VectorKeys(len(hashes))
	if done > 0 {
		valueBits, filterBits := &d.ValueBits, &d.FilterBits
		if r == Locator {
			valueBits, filterBits = &allOne, &allZero
		}
		lookupAVX512(&d.Bases, &d.Sizes[0], valueBits, filterBits, len(d.Segments), mirror.HashWords(hashes), &values[0], done)
	}
	for ; done < len(hashes); done += mirror.PortableBurst {
		r.lookupPortable(d, hashes[done:min(done+mirror.PortableBurst, len(hashes))], values[done:])
	}
}

// lookupPortable looks up at most [mirror.PortableBurst] keys without vector instructions. It does
// not prefetch the seeds: at one byte for each block, they are likely to be in the cache.
func (r Role) lookupPortable(d *mirror.Directory, hashes []keyhash.Hash, values []gpt.Value) {
	var first, second mirror.Reads
	for i, hash := range hashes {
		s := d.SegmentOf(hash)
		g := r.Geometry(&s.Shape)
		block := g.blockOf(hash)
		a, b := cellsOf(hash, s.Bits[block])
		first.Locate(i, s, g.cellPos(block, a))
		second.Locate(i, s, g.cellPos(block, b))
	}
	first.Prefetch(len(hashes))
	second.Prefetch(len(hashes))
	for i, hash := range hashes {
		values[i] = r.Geometry(&d.SegmentOf(hash).Shape).combine(hash, first.Load(i), second.Load(i))
	}
}
