package mirror

import (
	"runtime"
	"unsafe"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/keyhash"
)

// These are how many keys pass through a lookup's stages together.
const (
	BurstSize     = 256
	PortableBurst = 64
)

// Directory lists the segments. Only their bits change in place.
type Directory struct {
	Segments []Segment

	// The vector lookups pick from these columns, and so take up to 16 segments.
	Bases, ValueBits, FilterBits Column
	Sizes                        [2]Column
}

// Column has a word for each segment.
type Column = [16]uint64

func newDirectory(segments []Segment) *Directory {
	d := &Directory{Segments: segments}
	for i, s := range segments[:min(len(segments), len(d.Bases))] {
		d.Bases[i], d.ValueBits[i], d.FilterBits[i] = uint64(uintptr(s.Address(0))), uint64(s.ValueBits), uint64(s.FilterBits)
		d.Sizes[0][i], d.Sizes[1][i] = uint64(s.Sizes[0]), uint64(s.Sizes[1])
	}
	return d
}

// Vectors says how many of so many keys a vector lookup can take.
func (d *Directory) Vectors(keys int) int {
	if simd.InUse() != simd.AVX512 || len(d.Segments) > len(d.Bases) {
		return 0
	}
	return keys &^ 7
}

// Words is how the vector lookups take hashes.
func Words(hashes []keyhash.Hash) *[2]uint64 { return (*[2]uint64)(unsafe.Pointer(&hashes[0])) }

// Of returns a key's segment.
func (d *Directory) Of(hash keyhash.Hash) *Segment { return &d.Segments[hash.Part(len(d.Segments))] }

// View is a segment as it was before the change that is under way.
type View struct {
	*Segment
	old []flip
}

// Load returns at least 57 bits, from a position on.
func (v View) Load(at int) uint64 {
	word := v.Bits.Load(at)
	for _, f := range v.old {
		if gap := f.at() - at; gap >= 0 {
			word = word&^(Ones(maskBits)<<gap) | f.mask()<<gap
		} else {
			word = word&^(Ones(maskBits)>>-gap) | f.mask()>>-gap
		}
	}
	return word
}

// Lookup implements [gpt.Table]. It tries again only if the writer made progress
// meanwhile, so one that is descheduled stalls nobody.
func (t *Table) Lookup(hash keyhash.Hash) gpt.Value {
	for shadow := &t.shadow.Items[0]; ; {
		mark := t.sequence.Mark()
		view := View{Segment: t.directory.Load().Of(hash)}
		if mark.Busy() && shadow.segment == hash.Part(view.Segments) {
			view.old = shadow.old[:shadow.count]
		}
		value := t.format.Lookup(view, hash)
		if runtime.KeepAlive(view); t.sequence.Unchanged(mark) {
			return value
		}
	}
}

// LookupBatch implements [gpt.Table]. A burst that met a change has warmed the
// cache, so its second try is short, and less likely to meet another.
func (t *Table) LookupBatch(hashes []keyhash.Hash, values []gpt.Value) {
	for len(hashes) > 0 {
		n, whole := min(len(hashes), BurstSize), false
		for try := 0; try < 2 && !whole; try++ {
			mark := t.sequence.Mark()
			d := t.directory.Load()
			t.format.LookupBurst(d, hashes[:n], values[:n])
			runtime.KeepAlive(d)
			whole = t.sequence.Unchanged(mark) && !mark.Busy()
		}
		for i := 0; i < n && !whole; i++ {
			values[i] = t.Lookup(hashes[i])
		}
		hashes, values = hashes[n:], values[n:]
	}
}
