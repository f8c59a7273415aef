package ludo

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/forest"
	"github.com/bricks/bricks/gpt/internal/mirror"
	"github.com/bricks/bricks/keyhash"
)

//go:generate go run -C ../../tools ./kernels -pkg ludo -out ../gpt/ludo/kernels_amd64.s -stubs ../gpt/ludo/kernels_amd64.go

// lookup returns the value of one key. The locator, a table of one bit for each key, picks one of the key's two
// cuckoo buckets. That bucket's seed picks which of its four fields has the value.
func lookup(view mirror.View, hash keyhash.Hash) gpt.Value {
	g := geometryOf(&view.Shape)
	pos := g.bucketPos(g.bucketsOf(hash)[forest.Locator.Lookup(view, hash)&1])
	return g.valueIn(view.Load(pos+g.offsetOf(hash, view.Load(pos))), hash)
}

// lookupBurst looks up at most [mirror.BurstSize] keys. It first fills values with the
// locator's answers, and then replaces each with the key's value.
func lookupBurst(d *mirror.Directory, hashes []keyhash.Hash, values []gpt.Value) {
	forest.Locator.LookupBurst(d, hashes, values)
	done := d.VectorKeys(len(hashes))
	if done > 0 {
		lookupAVX512(&d.Bases, &d.Sizes[0], &d.Sizes[1], &d.ValueBits, &d.FilterBits, len(d.Segments), mirror.HashWords(hashes),
			&values[0], done)
	}
	for ; done < len(hashes); done += mirror.PortableBurst {
		lookupPortable(d, hashes[done:min(done+mirror.PortableBurst, len(hashes))], values[done:])
	}
}

// lookupPortable replaces the locator's answers in values with the values of at most
// [mirror.PortableBurst] keys, without vector instructions.
func lookupPortable(d *mirror.Directory, hashes []keyhash.Hash, values []gpt.Value) {
	var reads mirror.Reads
	var starts [mirror.PortableBurst]int // the position of each key's bucket
	for i, hash := range hashes {
		s := d.SegmentOf(hash)
		g := geometryOf(&s.Shape)
		starts[i] = g.bucketPos(g.bucketsOf(hash)[values[i]&1])
		reads.Locate(i, s, starts[i])
	}
	reads.Prefetch(len(hashes))
	for i, hash := range hashes {
		s := d.SegmentOf(hash)
		g := geometryOf(&s.Shape)
		values[i] = g.valueIn(s.Bits.Load(starts[i]+g.offsetOf(hash, reads.Load(i))), hash)
	}
}
