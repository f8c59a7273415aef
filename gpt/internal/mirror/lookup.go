package mirror

import (
	"runtime"
	"unsafe"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/keyhash"
)

// These are how many keys pass through a lookup's stages together: in all, and in a portable implementation.
const (
	BurstSize     = 256
	PortableBurst = 64
)

// Directory lists a table's segments, its arrays of bits for each range of the key hashes, for lookups. Only their
// bits change in place; a new segment makes a new Directory.
type Directory struct {
	Segments []Segment

	// These columns repeat each segment's address and shape for the vector kernels (the lookups in
	// assembly), which therefore take up to 16 segments.
	Bases, ValueBits, FilterBits Column
	Sizes                        [2]Column
}

// Column has a word for each segment.
type Column = [16]uint64

func newDirectory(segments []Segment) *Directory {
	d := &Directory{Segments: segments}
	for i, s := range segments[:min(len(segments), len(d.Bases))] {
		d.Bases[i] = uint64(uintptr(s.Address(0)))
		d.ValueBits[i], d.FilterBits[i] = uint64(s.ValueBits), uint64(s.FilterBits)
		d.Sizes[0][i], d.Sizes[1][i] = uint64(s.Sizes[0]), uint64(s.Sizes[1])
	}
	return d
}

// VectorKeys returns how many of a burst's keys an AVX-512 kernel can take: a multiple of 8, or 0 if no kernel can run.
func (d *Directory) VectorKeys(keys int) int {
	if simd.InUse() != simd.AVX512 || len(d.Segments) > len(d.Bases) {
		return 0
	}
	return keys &^ 7
}

// HashWords returns the address of the first hash, in the type that the vector kernels take.
func HashWords(hashes []keyhash.Hash) *[2]uint64 { return (*[2]uint64)(unsafe.Pointer(&hashes[0])) }

// SegmentOf returns a key's segment.
func (d *Directory) SegmentOf(hash keyhash.Hash) *Segment {
	return &d.Segments[hash.Part(len(d.Segments))]
}

// View reads a segment as it was before the change that is under way, if there is one.
type View struct {
	*Segment
	old []flip // the bits that the change overwrites: each flip has a position, and as its mask the old bits there
}

// Load returns at least 57 bits, from a position on, as they were before the change.
func (v View) Load(pos int) uint64 {
	word := v.Bits.Load(pos)
	for _, f := range v.old {
		if gap := f.pos() - pos; gap >= 0 {
			word = word&^(LowMask(maskBits)<<gap) | f.mask()<<gap
		} else {
			word = word&^(LowMask(maskBits)>>-gap) | f.mask()>>-gap
		}
	}
	return word
}

// Lookup implements [gpt.Table]. It tries again only if the writer made progress
// meanwhile, so one that is descheduled stalls nobody.
func (t *Table) Lookup(hash keyhash.Hash) gpt.Value {
	shadow := &t.shadow.Items[0]
	for {
		mark := t.sequence.Mark()
		view := View{Segment: t.directory.Load().SegmentOf(hash)}
		if mark.Busy() && shadow.segment == hash.Part(view.Segments) {
			view.old = shadow.old[:shadow.count]
		}
		value := t.format.Lookup(view, hash)
		runtime.KeepAlive(view)
		if t.sequence.Unchanged(mark) {
			return value
		}
	}
}

// LookupBatch implements [gpt.Table]. A burst that overlapped a change has warmed the cache, so its second
// try is short, and less likely to overlap another. If it does, the keys are looked up one by one.
func (t *Table) LookupBatch(hashes []keyhash.Hash, values []gpt.Value) {
	for len(hashes) > 0 {
		n, undisturbed := min(len(hashes), BurstSize), false
		for try := 0; try < 2 && !undisturbed; try++ {
			mark := t.sequence.Mark()
			d := t.directory.Load()
			t.format.LookupBurst(d, hashes[:n], values[:n])
			runtime.KeepAlive(d)
			undisturbed = t.sequence.Unchanged(mark) && !mark.Busy()
		}
		for i := 0; i < n && !undisturbed; i++ {
			values[i] = t.Lookup(hashes[i])
		}
		hashes, values = hashes[n:], values[n:]
	}
}
