package forest

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/mirror"
	"github.com/bricks/bricks/keyhash"
)

//go:generate go run -C ../../../tools ./kernels -pkg forest -out ../gpt/internal/forest/kernels_amd64.s -stubs ../gpt/internal/forest/kernels_amd64.go

// Role is what a forest is for.
type Role bool

const (
	// Values is a forest with its segment's values and filter.
	Values Role = false
	// Locator is one with a single bit for each key.
	Locator Role = true
)

// In returns the geometry of the forest in a segment, whose first size counts the blocks.
func (r Role) In(s *mirror.Shape) Geometry {
	if r == Locator {
		return Geometry{s.Segments, s.Sizes[0], 1, 0}
	}
	return Geometry{s.Segments, s.Sizes[0], s.ValueBits, s.FilterBits}
}

// Lookup returns the value of one key.
func (r Role) Lookup(view mirror.View, hash keyhash.Hash) gpt.Value {
	g := r.In(&view.Shape)
	block := g.blockOf(hash)
	a, b := ends(hash, uint8(view.Load(block*seedBits)))
	return g.combine(hash, view.Load(g.cellAt(block, a)), view.Load(g.cellAt(block, b)))
}

var allZero, allOne = mirror.Column{}, mirror.Column{1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1}

// LookupBurst takes up to [mirror.BurstSize] keys.
func (r Role) LookupBurst(d *mirror.Directory, hashes []keyhash.Hash, values []gpt.Value) {
	done := d.Vectors(len(hashes))
	if done > 0 {
		valueBits, filterBits := &d.ValueBits, &d.FilterBits
		if r == Locator {
			valueBits, filterBits = &allOne, &allZero
		}
		lookupAVX512(&d.Bases, &d.Sizes[0], valueBits, filterBits, len(d.Segments), mirror.Words(hashes), &values[0], done)
	}
	for ; done < len(hashes); done += mirror.PortableBurst {
		r.lookupPortable(d, hashes[done:min(done+mirror.PortableBurst, len(hashes))], values[done:])
	}
}

// lookupPortable takes the seeds to be in the cache: there is one byte for each block.
func (r Role) lookupPortable(d *mirror.Directory, hashes []keyhash.Hash, values []gpt.Value) {
	var first, second mirror.Reads
	for i, hash := range hashes {
		s := d.Of(hash)
		g := r.In(&s.Shape)
		block := g.blockOf(hash)
		a, b := ends(hash, s.Bits[block])
		first.Ask(i, s, g.cellAt(block, a))
		second.Ask(i, s, g.cellAt(block, b))
	}
	first.Prefetch(len(hashes))
	second.Prefetch(len(hashes))
	for i, hash := range hashes {
		values[i] = r.In(&d.Of(hash).Shape).combine(hash, first.Load(i), second.Load(i))
	}
}
