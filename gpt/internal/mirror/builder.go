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

// In percent of a segment's keys, when it is rebuilt.
const (
	grownRoom, shrunkRoom = 120, 110
	shrinkBelow           = 85
)

const (
	// A segment of fewer keys is not worth shrinking.
	smallSegment = 1024
	// tries is how many sizes get a chance, each a fifth above the last.
	tries = 4
)

// builder implements [gpt.Builder].
type builder struct {
	format      *Format
	source      *Source
	layout      Layout
	least, most int // keys, beyond which it is rebuilt
	serial      uint16
}

// Build returns the builder of one segment, with exactly the room for entries.
func (f *Format) Build(segments, valueBits, filterBits int, entries []gpt.Entry) (gpt.Builder, error) {
	b, shape := &builder{format: f}, Shape{Segments: segments, ValueBits: valueBits, FilterBits: filterBits, Sizes: [2]int{1, 1}}
	if err := f.check(shape); err != nil {
		return nil, err
	}
	if err := b.rebuild(shape, entries, 100); err != nil {
		return nil, err
	}
	b.serial = uint16(b.Digest())
	return b, nil
}

// rebuild lays the keys out beside the old ones, which stay if it fails.
func (b *builder) rebuild(shape Shape, entries []gpt.Entry, percent int) error {
	var used gpt.Value
	for i := range entries {
		used |= entries[i].Value
	}
	shape.ValueBits = max(shape.ValueBits, bits.Len16(used))
	if err := b.format.check(shape); err != nil {
		return err
	}
	room := max(len(entries)*percent/100, smallSegment)
	for range tries {
		shape.Sizes = b.format.Sizes(room, shape.FilterBits)
		source := &Source{Segment: b.format.newSegment(shape)}
		if layout, fits := b.format.Lay(source, entries); fits && layout.Len() == len(entries) {
			b.source, b.layout = source, layout
			b.least, b.most = len(entries)*shrinkBelow/100, room+room*b.format.Headroom/100
			return nil
		}
		room = room * grownRoom / 100
	}
	return fmt.Errorf("%s: %w", b.format.Name, gpt.ErrCrowded)
}

func (b *builder) entries() []gpt.Entry {
	return slices.AppendSeq(make([]gpt.Entry, 0, b.Len()+1), b.layout.All())
}

func (b *builder) Set(hash keyhash.Hash, value gpt.Value) error {
	if value>>b.source.ValueBits == 0 {
		fits := b.layout.Set(hash, value)
		if b.source.commit(); fits && b.Len() <= b.most {
			return nil
		} else if fits {
			b.resize(grownRoom)
			return nil
		}
	}
	others := slices.DeleteFunc(b.entries(), func(e gpt.Entry) bool { return e.Hash == hash })
	return b.rebuild(b.source.Shape, append(others, gpt.Entry{Hash: hash, Value: value}), grownRoom)
}

func (b *builder) Delete(hash keyhash.Hash) {
	b.layout.Delete(hash)
	if b.source.commit(); b.Len() < b.least && b.least > smallSegment {
		b.resize(shrunkRoom)
	}
}

// resize may fail without harm, since every key has its place already.
func (b *builder) resize(percent int) {
	if b.rebuild(b.source.Shape, b.entries(), percent) != nil {
		b.least, b.most = b.Len()*shrinkBelow/100, b.Len()*grownRoom/100
	}
}

func (b *builder) Expect(hashes []keyhash.Hash) {
	for some := range slices.Chunk(hashes, gpt.Lookahead) {
		b.layout.Expect(some)
	}
}

func (b *builder) Len() int { return b.layout.Len() }

func (b *builder) Flush(buffer []byte) []byte {
	s := b.source
	if s.published && len(s.flips) == 0 {
		return buffer[:0]
	}
	if b.serial++; !s.published {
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

func (b *builder) Image() []byte {
	if s := b.source; len(s.flips) > 0 { // whoever takes the image must not get these again
		s.published, s.flips, s.committed = false, nil, 0
	}
	defer runtime.KeepAlive(b.source)
	return b.format.encodeImage(b.serial, b.source.Shape, func(to []byte) []byte { return append(to, b.source.data()...) })
}

func (b *builder) Digest() uint32 {
	defer runtime.KeepAlive(b.source)
	return digest(b.source.Shape, b.source.data())
}
