package mirror

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"runtime"
	"slices"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/keyhash"
)

// A segment is a table's bits for one range of the key hashes. These limits are in percent of the keys that it
// had when it was last rebuilt.
const (
	grownCapacity, shrunkCapacity = 120, 110 // its capacity after growing, and after shrinking
	shrinkBelow                   = 85
)

const (
	// A segment with fewer keys than smallSegment is not worth shrinking. No segment has a smaller capacity.
	smallSegment = 1024
	// maxTries is how many capacities a rebuild tries, each a fifth above the last.
	maxTries = 4
)

// builder holds the keys of one segment of the global partition table. It implements [gpt.Builder] for any [Format],
// whose layout places the keys. The builder resizes the segment, and makes the updates for the nodes' tables: a delta
// lists the bits that the layout flipped, and an image has the whole segment.
type builder struct {
	format           *Format
	source           *Source // the segment's bits
	layout           Layout  // the segment's keys
	minKeys, maxKeys int     // outside this range, the segment is rebuilt at another size
	serial           uint16  // the serial number of the last update
}

// Build returns a builder that holds entries, for one of a table's segments. The segment starts with no spare capacity.
func (f *Format) Build(segments, valueBits, filterBits int, entries []gpt.Entry) (gpt.Builder, error) {
	b := &builder{format: f}
	shape := Shape{Segments: segments, ValueBits: valueBits, FilterBits: filterBits, Sizes: [2]int{1, 1}}
	if err := f.check(shape); err != nil {
		return nil, err
	}
	const exactCapacity = 100 // percent
	if err := b.rebuild(shape, entries, exactCapacity); err != nil {
		return nil, err
	}
	b.serial = uint16(b.Digest())
	return b, nil
}

// rebuild lays the entries out in a new segment, whose capacity is this percentage of their number.
// It widens the values if it must. If it fails, the old segment stays.
func (b *builder) rebuild(shape Shape, entries []gpt.Entry, percent int) error {
	var used gpt.Value
	for i := range entries {
		used |= entries[i].Value
	}
	shape.ValueBits = max(shape.ValueBits, bits.Len16(used))
	if err := b.format.check(shape); err != nil {
		return err
	}
	capacity := max(len(entries)*percent/100, smallSegment)
	for range maxTries {
		shape.Sizes = b.format.Sizes(capacity, shape.FilterBits)
		source := &Source{Segment: b.format.newSegment(shape)}
		layout, fits := b.format.NewLayout(source, entries)
		if fits && layout.Len() == len(entries) {
			b.source, b.layout = source, layout
			b.minKeys, b.maxKeys = len(entries)*shrinkBelow/100, capacity+capacity*b.format.Headroom/100
			return nil
		}
		capacity = capacity * grownCapacity / 100
	}
	return fmt.Errorf("%s: %w", b.format.Name, gpt.ErrCrowded)
}

// entries returns a copy of all keys and values, with room to append one more.
func (b *builder) entries() []gpt.Entry {
	return slices.AppendSeq(make([]gpt.Entry, 0, b.Len()+1), b.layout.All())
}

// Set implements [gpt.Builder]. A key that does not fit, or a value that is too wide, causes a rebuild.
func (b *builder) Set(hash keyhash.Hash, value gpt.Value) error {
	if value>>b.source.ValueBits == 0 {
		fits := b.layout.Set(hash, value)
		b.source.commit()
		if fits {
			if b.Len() > b.maxKeys {
				b.resize(grownCapacity)
			}
			return nil
		}
	}
	others := slices.DeleteFunc(b.entries(), func(e gpt.Entry) bool { return e.Hash == hash })
	return b.rebuild(b.source.Shape, append(others, gpt.Entry{Hash: hash, Value: value}), grownCapacity)
}

// Delete implements [gpt.Builder].
func (b *builder) Delete(hash keyhash.Hash) {
	b.layout.Delete(hash)
	b.source.commit()
	if b.Len() < b.minKeys && b.minKeys > smallSegment {
		b.resize(shrunkCapacity)
	}
}

// resize rebuilds the segment with a capacity of this percentage of its keys. A failure does
// no harm, since every key has its place already; the next try waits until their number has changed.
func (b *builder) resize(percent int) {
	if err := b.rebuild(b.source.Shape, b.entries(), percent); err != nil {
		b.minKeys, b.maxKeys = b.Len()*shrinkBelow/100, b.Len()*grownCapacity/100
	}
}

// Expect implements [gpt.Builder]: it prefetches what changing these keys will touch.
func (b *builder) Expect(hashes []keyhash.Hash) {
	for chunk := range slices.Chunk(hashes, gpt.Lookahead) {
		b.layout.Prefetch(chunk)
	}
}

// Len implements [gpt.Builder].
func (b *builder) Len() int { return b.layout.Len() }

// Flush implements [gpt.Builder].
func (b *builder) Flush(buffer []byte) []byte {
	s := b.source
	if s.published && len(s.flips) == 0 {
		return buffer[:0]
	}
	b.serial++
	if !s.published {
		s.published = true
		return b.Image()
	}
	delta := b.format.appendHeader(slices.Grow(buffer[:0], headerSize+len(s.flips)*flipSize), gpt.KindDelta, b.serial)
	for _, f := range s.flips {
		delta = binary.LittleEndian.AppendUint64(delta, uint64(f))
	}
	s.flips, s.committed = s.flips[:0], 0
	return delta
}

// Image implements [gpt.Builder].
func (b *builder) Image() []byte {
	if s := b.source; len(s.flips) > 0 { // the image has these flips, so no delta may repeat them
		s.published, s.flips, s.committed = false, nil, 0
	}
	defer runtime.KeepAlive(b.source)
	return b.format.encodeImage(b.serial, b.source.Shape, func(to []byte) []byte { return append(to, b.source.data()...) })
}

// Digest implements [gpt.Builder].
func (b *builder) Digest() uint32 {
	defer runtime.KeepAlive(b.source)
	return digest(b.source.Shape, b.source.data())
}
