// Package mirror is all that Othello, Ludo and the Filtable have in common. To each
// of them a segment is an array of bits. The builder flips bits in its own array, a
// [Source], and the updates have every [Table] flip the same ones.
//
// An engine gives a [Format]: where its keys go, and how to read them. It gets
// growth, updates, serialisation and lock-free reading from here.
package mirror

import (
	"encoding/binary"
	"fmt"
	"iter"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/keyhash"
)

// Format describes an engine.
type Format struct {
	Name string
	ID   gpt.Format
	// LeastFilterBits is above 0 if the engine cannot do without a filter.
	LeastFilterBits int
	// Headroom is how far a segment may be filled beyond its room, in percent.
	Headroom int

	// Sizes gives a shape's sizes, with room for so many keys.
	Sizes func(room, filterBits int) [2]int
	// Bits is the length of a segment.
	Bits func(Shape) int
	// Lay writes entries to a zeroed source, and reports whether they fitted.
	Lay func(source *Source, entries []gpt.Entry) (Layout, bool)

	// Both lookups must stay within the segment, whatever its bits are.
	Lookup func(View, keyhash.Hash) gpt.Value
	// LookupBurst takes up to BurstSize keys, and as many values.
	LookupBurst func(*Directory, []keyhash.Hash, []gpt.Value)
}

// Layout holds the keys of a segment of one shape, and keeps its source right.
type Layout interface {
	// Set reports false if there is no room for a new key. The others keep their values.
	Set(keyhash.Hash, gpt.Value) bool
	Delete(keyhash.Hash)
	Expect([]keyhash.Hash)
	Len() int
	All() iter.Seq[gpt.Entry]
}

// Shape is the geometry of a segment.
type Shape struct {
	Segments              int // of the whole table
	ValueBits, FilterBits int
	// Sizes count the blocks or buckets of the engine's two parts.
	Sizes [2]int
}

func (f *Format) check(s Shape) error {
	switch {
	case s.Segments < 1 || s.Segments > gpt.MaxSegments:
		return fmt.Errorf("%s: %d segments, want 1 to %d", f.Name, s.Segments, gpt.MaxSegments)
	case s.ValueBits < 1 || s.ValueBits > gpt.MaxValueBits:
		return fmt.Errorf("%s: values of %d bits, want 1 to %d", f.Name, s.ValueBits, gpt.MaxValueBits)
	case s.FilterBits < f.LeastFilterBits || s.FilterBits > gpt.MaxFilterBits:
		return fmt.Errorf("%s: %d filter bits, want %d to %d", f.Name, s.FilterBits, f.LeastFilterBits, gpt.MaxFilterBits)
	case min(s.Sizes[0], s.Sizes[1]) < 1:
		return fmt.Errorf("%s: a segment has an empty part", f.Name)
	}
	return nil
}

func (f *Format) bytes(s Shape) int { return (f.Bits(s) + 7) / 8 }

// Bits is an array of bits, counted from the low end of its first byte.
type Bits []byte

// padding lets the last bit be read or flipped as part of two words.
const padding = 16

// Load returns at least 57 bits, from a position on.
func (b Bits) Load(at int) uint64 { return binary.LittleEndian.Uint64(b[at>>3:]) >> (at & 7) }

// flip keeps to aligned words: reading one that overlaps a recent store would stall the CPU.
func (b Bits) flip(at int, mask uint64) {
	words := b[at>>6<<3:][:16]
	binary.LittleEndian.PutUint64(words, binary.LittleEndian.Uint64(words)^mask<<(at&63))
	binary.LittleEndian.PutUint64(words[8:], binary.LittleEndian.Uint64(words[8:])^mask>>1>>(^at&63))
}

// Ones returns a mask of the low n bits, for n below 64.
func Ones(n int) uint64 { return 1<<(n&63) - 1 }

// Fingerprint is a key's mark in a filter of so many bits. Neither word alone would
// do: keys that share a place have some bits of each in common.
func Fingerprint(h keyhash.Hash, filterBits int) uint64 { return (h.Hi ^ h.Lo) & Ones(filterBits) }
