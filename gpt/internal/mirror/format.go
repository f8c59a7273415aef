// Package mirror has the code that three engines, or data structures, of the global partition table share:
// Othello, Ludo and the Filtable. To each of them a segment, the part of the table for one range of the key
// hashes, is an array of bits. The builder, which has the keys, flips bits in its own array, a
// [Source], and the updates make every [Table] flip the same bits, so that a table mirrors its sources.
//
// An engine supplies a [Format], which sizes a segment and looks keys up in it, and a [Layout], which
// holds the keys and writes their bits. In return, [Format.Build] and [Format.NewTable] give
// it resizing, updates, serialisation and lock-free reading.
//
// A position is the index of a bit within a segment. A change is all the flips of one Set or
// Delete, and a lookup sees a change whole or not at all.
package mirror

import (
	"encoding/binary"
	"fmt"
	"iter"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/keyhash"
)

// Format describes an engine: how large its segments are, and how keys are written to them and looked up.
type Format struct {
	Name string     // for error messages
	ID   gpt.Format // the first byte of its updates
	// MinFilterBits is the narrowest filter. It is above 0 if the engine cannot do without one.
	MinFilterBits int
	// Headroom is how far a segment may be filled beyond its capacity before it grows, in percent.
	Headroom int

	// Sizes returns the Shape.Sizes of a segment with a capacity of this many keys.
	Sizes func(capacity, filterBits int) (partSizes [2]int)
	// Bits returns the length of a segment, in bits.
	Bits func(Shape) int
	// NewLayout writes entries to a zeroed source, and reports whether they fitted.
	NewLayout func(source *Source, entries []gpt.Entry) (Layout, bool)

	// Lookup returns the value of one key. Like LookupBurst, it must stay within the segment whatever its bits are.
	Lookup func(View, keyhash.Hash) gpt.Value
	// LookupBurst looks up at most BurstSize keys, and is given as many values.
	LookupBurst func(*Directory, []keyhash.Hash, []gpt.Value)
}

// Layout is an engine's part of a builder. It holds the keys of a segment of one shape, and
// flips bits in the segment's [Source] so that each key looks up its value.
type Layout interface {
	// Set inserts a key or changes its value. It reports false if there is no room for
	// a new key, and the other keys then keep their values.
	Set(keyhash.Hash, gpt.Value) bool
	// Delete removes a key, if it is there.
	Delete(keyhash.Hash)
	// Prefetch starts loading what changing these keys will touch. It takes at most [gpt.Lookahead] keys.
	Prefetch([]keyhash.Hash)
	// Len is the number of keys.
	Len() int
	// All yields every key and its value.
	All() iter.Seq[gpt.Entry]
}

// Shape is the geometry of a segment.
type Shape struct {
	Segments              int // of the whole table
	ValueBits, FilterBits int // the widths of a key's value, and of the filter that rejects unknown keys
	// Sizes count the blocks or buckets in each of a segment's two parts. The engine decides what the parts are.
	Sizes [2]int
}

// check returns an error if the engine cannot have a segment of this shape.
func (f *Format) check(s Shape) error {
	switch {
	case s.Segments < 1 || s.Segments > gpt.MaxSegments:
		return fmt.Errorf("%s: %d segments, want 1 to %d", f.Name, s.Segments, gpt.MaxSegments)
	case s.ValueBits < 1 || s.ValueBits > gpt.MaxValueBits:
		return fmt.Errorf("%s: values of %d bits, want 1 to %d", f.Name, s.ValueBits, gpt.MaxValueBits)
	case s.FilterBits < f.MinFilterBits || s.FilterBits > gpt.MaxFilterBits:
		return fmt.Errorf("%s: %d filter bits, want %d to %d", f.Name, s.FilterBits, f.MinFilterBits, gpt.MaxFilterBits)
	case min(s.Sizes[0], s.Sizes[1]) < 1:
		return fmt.Errorf("%s: a segment has an empty part", f.Name)
	}
	return nil
}

// bytes returns the length of a segment in bytes, without padding.
func (f *Format) bytes(s Shape) int { return (f.Bits(s) + 7) / 8 }

// Bits is an array of bits, counted from the low end of its first byte.
type Bits []byte

// padding is how many spare bytes follow a segment. They let the last bit be read or flipped as part of two words.
const padding = 16

// Load returns at least 57 bits, from a position on. The bit at the position is the lowest.
func (b Bits) Load(pos int) uint64 { return binary.LittleEndian.Uint64(b[pos>>3:]) >> (pos & 7) }

// flip XORs mask into the bits from a position on. It keeps to aligned words, since reading
// a word that overlaps a recent store would stall the CPU.
func (b Bits) flip(pos int, mask uint64) {
	words := b[pos>>6<<3:][:16]
	binary.LittleEndian.PutUint64(words, binary.LittleEndian.Uint64(words)^mask<<(pos&63))
	binary.LittleEndian.PutUint64(words[8:], binary.LittleEndian.Uint64(words[8:])^mask>>1>>(^pos&63))
}

// LowMask returns a mask of the low n bits, for n below 64.
func LowMask(n int) uint64 { return 1<<(n&63) - 1 }

// Fingerprint returns the filterBits bits by which a filter recognises a key. Neither word of the hash alone
// would do, since keys that share a place in the table have some bits of each word in common.
func Fingerprint(h keyhash.Hash, filterBits int) uint64 { return (h.Hi ^ h.Lo) & LowMask(filterBits) }
