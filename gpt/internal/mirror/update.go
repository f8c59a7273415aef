package mirror

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/bricks/bricks/gpt"
)

// The format of updates. Numbers are little-endian.
//
//	header: format (1) kind (1) serial (2)
//	image:  header, shape, the bits, digest (4)
//	shape:  segments (2) value bits (1) filter bits (1) sizes (4, 4)
//	delta:  header, then flips (8 each)
//
// A flip that was applied twice, or not at all, would spoil other keys. So each update's
// serial number is one more than the last, and a table refuses a gap. A builder starts
// counting at its digest, so that another's deltas hardly ever fit.
const headerSize, shapeSize, digestSize, flipSize = 4, 12, 4, 8

// flip is a position in its top 39 bits, a bit that marks the last flip of a change,
// and in its low 24 the mask to be flipped there. Readers see a change whole.
type flip uint64

const (
	maskBits      = 24
	last     flip = 1 << maskBits

	// maxFlips bounds a change. A larger one is sent as an image.
	maxFlips = 4096
)

func newFlip(at int, mask uint64) flip { return flip(at)<<(maskBits+1) | flip(mask&Ones(maskBits)) }
func readFlip(b []byte) flip           { return flip(binary.LittleEndian.Uint64(b)) }

func (f flip) at() int      { return int(f >> (maskBits + 1)) }
func (f flip) mask() uint64 { return uint64(f) & Ones(maskBits) }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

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

// Image makes one that no delta follows. The function appends the segment's bits.
func (f *Format) Image(s Shape, appendBits func([]byte) []byte) ([]byte, error) {
	if err := f.check(s); err != nil {
		return nil, err
	}
	return f.encodeImage(0, s, appendBits), nil
}

func (f *Format) encodeImage(serial uint16, s Shape, appendBits func([]byte) []byte) []byte {
	image := f.appendHeader(make([]byte, 0, headerSize+shapeSize+f.bytes(s)+digestSize), gpt.KindImage, serial)
	image = appendBits(appendShape(image, s))
	return binary.LittleEndian.AppendUint32(image, digest(s, image[headerSize+shapeSize:]))
}

var errTruncated = errors.New("the update is truncated")

func (f *Format) decodeImage(body []byte) (s Shape, data []byte, err error) {
	if len(body) < shapeSize+digestSize {
		return s, nil, errTruncated
	}
	s = Shape{Segments: int(binary.LittleEndian.Uint16(body)), ValueBits: int(body[2]), FilterBits: int(body[3])}
	s.Sizes = [2]int{int(binary.LittleEndian.Uint32(body[4:])), int(binary.LittleEndian.Uint32(body[8:]))}
	if err := f.check(s); err != nil {
		return s, nil, err
	}
	if data = body[shapeSize : len(body)-digestSize]; len(data) != f.bytes(s) {
		return s, nil, fmt.Errorf("an image has %d bytes, and its shape takes %d", len(data), f.bytes(s))
	}
	if binary.LittleEndian.Uint32(body[len(body)-digestSize:]) != digest(s, data) {
		return s, nil, errors.New("an image fails its checksum")
	}
	return s, data, nil
}
