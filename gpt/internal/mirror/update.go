package mirror

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/bricks/bricks/gpt"
)

// These sizes describe the updates to a segment, a table's array of bits for one range of the key hashes. An image
// replaces the segment, and a delta flips some of its bits. Sizes are in bytes, and numbers are little-endian.
//
//	header: format (1) kind (1) serial (2)
//	image:  header, shape, the bits, digest (4)
//	shape:  segments (2) value bits (1) filter bits (1) sizes (4, 4)
//	delta:  header, then flips (8 each)
//
// A flip that was applied twice, or not at all, would spoil other keys. So each update's
// serial number is one more than the last, and a table refuses a gap. A builder starts
// counting at its first digest, so that another builder's deltas hardly ever fit.
const headerSize, shapeSize, digestSize, flipSize = 4, 12, 4, 8

// flip is an XOR of up to 24 adjacent bits of a segment. Its top 39 bits are the position of the first,
// the next bit is endOfChange, and its low 24 bits are the mask.
type flip uint64

const (
	maskBits = 24
	// endOfChange marks the last flip of one Set or Delete. Readers see such a change whole or not at all.
	endOfChange flip = 1 << maskBits

	// maxFlips is the most flips in one change. A larger change is sent as an image.
	maxFlips = 4096
)

func newFlip(pos int, mask uint64) flip {
	return flip(pos)<<(maskBits+1) | flip(mask&LowMask(maskBits))
}
func readFlip(b []byte) flip { return flip(binary.LittleEndian.Uint64(b)) }

func (f flip) pos() int     { return int(f >> (maskBits + 1)) }
func (f flip) mask() uint64 { return uint64(f) & LowMask(maskBits) }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// digest returns the CRC-32C of a segment's shape and bits.
func digest(s Shape, data []byte) uint32 {
	return crc32.Update(crc32.Checksum(appendShape(nil, s), castagnoli), castagnoli, data)
}

func (f *Format) appendHeader(b []byte, kind byte, serial uint16) []byte {
	return append(b, byte(f.ID), kind, byte(serial), byte(serial>>8))
}

func appendShape(b []byte, s Shape) []byte {
	b = append(binary.LittleEndian.AppendUint16(b, uint16(s.Segments)), byte(s.ValueBits), byte(s.FilterBits))
	return binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(b, uint32(s.Sizes[0])), uint32(s.Sizes[1]))
}

// StandaloneImage returns an image for a caller that has no builder, so no delta can follow it.
// appendBits must append the segment's bits to its argument.
func (f *Format) StandaloneImage(s Shape, appendBits func([]byte) []byte) ([]byte, error) {
	if err := f.check(s); err != nil {
		return nil, err
	}
	return f.encodeImage(0, s, appendBits), nil
}

// encodeImage returns an image whose bits appendBits appends.
func (f *Format) encodeImage(serial uint16, s Shape, appendBits func([]byte) []byte) []byte {
	image := f.appendHeader(make([]byte, 0, headerSize+shapeSize+f.bytes(s)+digestSize), gpt.KindImage, serial)
	image = appendBits(appendShape(image, s))
	return binary.LittleEndian.AppendUint32(image, digest(s, image[headerSize+shapeSize:]))
}

var errTruncated = errors.New("the update is truncated")

// decodeImage checks what follows an image's header, and returns the segment's shape and bits.
func (f *Format) decodeImage(body []byte) (s Shape, data []byte, err error) {
	if len(body) < shapeSize+digestSize {
		return s, nil, errTruncated
	}
	s = Shape{Segments: int(binary.LittleEndian.Uint16(body)), ValueBits: int(body[2]), FilterBits: int(body[3])}
	s.Sizes = [2]int{int(binary.LittleEndian.Uint32(body[4:])), int(binary.LittleEndian.Uint32(body[8:]))}
	if err := f.check(s); err != nil {
		return s, nil, err
	}
	data = body[shapeSize : len(body)-digestSize]
	if len(data) != f.bytes(s) {
		return s, nil, fmt.Errorf("an image has %d bytes, and its shape takes %d", len(data), f.bytes(s))
	}
	if binary.LittleEndian.Uint32(body[len(body)-digestSize:]) != digest(s, data) {
		return s, nil, errors.New("an image fails its checksum")
	}
	return s, data, nil
}
