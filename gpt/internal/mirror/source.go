package mirror

import (
	"encoding/binary"
	"slices"
	"unsafe"

	"github.com/bricks/bricks/internal/base/hugemem"
)

// Segment is the global partition table's array of bits for one range of the key hashes, with its dimensions.
type Segment struct {
	Shape
	Bits   Bits                 // with padding
	memory *hugemem.Array[byte] // owns Bits
}

func (f *Format) newSegment(s Shape) Segment {
	memory := hugemem.New[byte](f.bytes(s) + padding)
	return Segment{Shape: s, Bits: memory.Items, memory: memory}
}

// data returns the segment's bytes without the padding.
func (s *Segment) data() []byte { return s.Bits[:len(s.Bits)-padding] }

// Address returns the address of the byte that holds the bit at a position.
func (s *Segment) Address(pos int) unsafe.Pointer {
	return unsafe.Add(unsafe.Pointer(unsafe.SliceData(s.Bits)), pos>>3)
}

// Source is a builder's copy of a segment, as a table will have it after the next update. It records
// the bits that are flipped, to make that update. Only [Format.NewLayout] may write to its Bits directly.
type Source struct {
	Segment
	// published is false while the next update must be an image (the whole segment), which makes flips useless.
	// Otherwise the next update is a delta, which lists the flips.
	published bool
	flips     []flip // since the last update
	committed int    // how many of the flips belong to finished changes
}

// View reads the source as a table would.
func (s *Source) View() View { return View{Segment: &s.Segment} }

// Flip XORs a mask of up to 48 bits into the segment at a position, and records it for the next delta.
func (s *Source) Flip(pos int, mask uint64) {
	if mask == 0 {
		return
	}
	s.Bits.flip(pos, mask)
	if !s.published {
		return
	}
	if n := len(s.flips); n > s.committed { // the bits may fit into this change's previous flip
		if gap := uint(pos - s.flips[n-1].pos()); gap < maskBits && mask>>(maskBits-gap) == 0 {
			s.flips[n-1] ^= flip(mask << gap)
			return
		}
	}
	s.flips = append(s.flips, newFlip(pos, mask))
	if mask>>maskBits != 0 {
		s.flips = append(s.flips, newFlip(pos+maskBits, mask>>maskBits))
	}
}

// Put writes a field of up to 48 bits.
func (s *Source) Put(pos, width int, value uint64) {
	s.Flip(pos, (s.Bits.Load(pos)^value)&LowMask(width))
}

// Write writes whole bytes, from a bit's position on.
func (s *Source) Write(pos int, content []byte) {
	const step = maskBits / 8
	for piece := range slices.Chunk(content, step) {
		var word [8]byte
		copy(word[:], piece)
		s.Put(pos, 8*len(piece), binary.LittleEndian.Uint64(word[:]))
		pos += maskBits
	}
}

// commit ends a change, the work of one Set or Delete: tables will apply the flips since the last commit as one step.
func (s *Source) commit() {
	switch n := len(s.flips); {
	case n-s.committed > maxFlips || n > maxFlips+len(s.Bits)/flipSize: // the change is too long for a delta, or an image is shorter
		s.published, s.flips = false, nil
	case n > s.committed:
		s.flips[n-1] |= endOfChange
	}
	s.committed = len(s.flips)
}
