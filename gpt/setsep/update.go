package setsep

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/keyhash"
)

// These constants describe the updates to a segment, a table's blocks for one range of the key hashes. An image
// replaces the segment, and patches change some bytes of its blocks. The overflow is an exact list of the keys
// that no hash function fits. Sizes are in bytes, and numbers are little-endian.
//
//	header:   format (1) kind (1) serial (2) value bits (1) blocks (4)
//	image:    header, segments (2), every block, overflow, digest (4)
//	patches:  header, then any number of
//	          block (4) spans (1) {offset (2) size (1) bytes} overflow of that block
//	overflow: count (uvarint) {hash (16) value (1)}
//
// Each update's serial number is one more than the last, and a table refuses patches that do not follow its last
// update. A builder takes its first serial number from the digest (checksum) of the segment that it has built. Two
// builders thus hardly ever count alike, so a table does not take one's patches for the other's image.
const (
	formatVersion     = byte(gpt.SetSep) // the header's format byte, which tells SetSep's updates from other engines'
	headerSize        = 9
	overflowEntrySize = keyhash.Size + 1

	kindImage, kindPatches = gpt.KindImage, gpt.KindDelta
)

var (
	errTruncated = errors.New("setsep: update is truncated")
	castagnoli   = crc32.MakeTable(crc32.Castagnoli)
)

// span is a range of a block's bytes.
type span struct{ offset, size int }

// header is the start of every update.
type header struct {
	kind   byte // kindImage or kindPatches
	serial uint16
	shape
}

func (h header) appendTo(b []byte) []byte {
	b = binary.LittleEndian.AppendUint16(append(b, formatVersion, h.kind), h.serial)
	return binary.LittleEndian.AppendUint32(append(b, byte(h.valueBits)), uint32(h.blocks))
}

func appendOverflow(b []byte, list overflow) []byte {
	b = binary.AppendUvarint(b, uint64(len(list)))
	for _, entry := range list {
		b = append(entry.Hash.Append(b), byte(entry.Value))
	}
	return b
}

// appendPatch encodes one block's change: the spans of its new content, and its whole overflow list.
func appendPatch(b []byte, blockIndex int, content block, spans []span, list overflow) []byte {
	b = append(binary.LittleEndian.AppendUint32(b, uint32(blockIndex)), byte(len(spans)))
	for _, s := range spans {
		b = append(binary.LittleEndian.AppendUint16(b, uint16(s.offset)), byte(s.size))
		b = append(b, content[s.offset:][:s.size]...)
	}
	return appendOverflow(b, list)
}

func encodeImage(h header, segments int, data []byte, list overflow) []byte {
	image := make([]byte, 0, headerSize+len(data)+len(list)*overflowEntrySize+16)
	image = binary.LittleEndian.AppendUint16(h.appendTo(image), uint16(segments))
	image = appendOverflow(append(image, data...), list)
	return binary.LittleEndian.AppendUint32(image, digest(data, list))
}

// digest returns the CRC-32C of a segment's blocks and overflow list.
func digest(data []byte, list overflow) uint32 {
	return crc32.Update(crc32.Checksum(data, castagnoli), castagnoli, appendOverflow(nil, list))
}

func decodeHeader(update []byte) (h header, body []byte, err error) {
	if len(update) < headerSize {
		return h, nil, errTruncated
	}
	if update[0] != formatVersion {
		return h, nil, fmt.Errorf("setsep: update has format %d, this build reads %d", update[0], formatVersion)
	}
	h = header{kind: update[1], serial: binary.LittleEndian.Uint16(update[2:])}
	h.shape = shape{valueBits: int(update[4]), blocks: int(binary.LittleEndian.Uint32(update[5:]))}
	if h.blocks < 1 {
		return h, nil, errors.New("setsep: update has no blocks")
	}
	return h, update[headerSize:], checkValueBits(h.valueBits)
}

func decodeOverflow(b []byte) (list overflow, rest []byte, err error) {
	count, n := binary.Uvarint(b)
	if n <= 0 || count > uint64(len(b)-n)/overflowEntrySize {
		return nil, nil, errTruncated
	}
	for b = b[n:]; count > 0; b, count = b[overflowEntrySize:], count-1 {
		list = append(list, gpt.Entry{Hash: keyhash.Decode(b), Value: gpt.Value(b[keyhash.Size])})
	}
	return list, b, nil
}

// decodeImage checks the body of an image for a table of this many segments, and returns its blocks and overflow list.
func decodeImage(s shape, segments int, body []byte) (data []byte, list overflow, err error) {
	if (len(body)-2)/s.blockSize() < s.blocks {
		return nil, nil, errTruncated
	}
	if builtFor := int(binary.LittleEndian.Uint16(body)); builtFor != segments {
		return nil, nil, fmt.Errorf("setsep: an image for a table of %d segments, not %d", builtFor, segments)
	}
	body = body[2:]
	data = body[:s.size()]
	list, rest, err := decodeOverflow(body[len(data):])
	if err != nil {
		return nil, nil, err
	}
	if len(rest) != 4 || binary.LittleEndian.Uint32(rest) != digest(data, list) {
		return nil, nil, errors.New("setsep: image fails its checksum")
	}
	return data, list, nil
}

// patch is one block's change, as decodePatch returns it. Its block index and spans are known to lie within the
// segment.
type patch struct {
	blockIndex int
	spans      []byte   // the changed bytes, still encoded as {offset (2) size (1) bytes}
	overflow   overflow // the block's whole new overflow list: the keys that no hash function fits
}

// decodePatch decodes the first patch in b, and checks it against s, the segment's number of blocks and width of
// values.
func decodePatch(s shape, b []byte) (p patch, rest []byte, err error) {
	const patchHeaderSize = 5 // the block's index (4) and the number of spans (1)
	if len(b) < patchHeaderSize {
		return p, nil, errTruncated
	}
	p.blockIndex = int(binary.LittleEndian.Uint32(b))
	if p.blockIndex < 0 || p.blockIndex >= s.blocks {
		return p, nil, fmt.Errorf("setsep: patch for block %d of %d", p.blockIndex, s.blocks)
	}
	rest = b[patchHeaderSize:]
	for range b[4] {
		if len(rest) < 3 || len(rest) < 3+int(rest[2]) {
			return p, nil, errTruncated
		}
		if int(binary.LittleEndian.Uint16(rest))+int(rest[2]) > s.blockSize() {
			return p, nil, errors.New("setsep: patch reaches beyond its block")
		}
		rest = rest[3+int(rest[2]):]
	}
	p.spans = b[patchHeaderSize : len(b)-len(rest)]
	p.overflow, rest, err = decodeOverflow(rest)
	return p, rest, err
}

// writeTo copies the patch's spans into a block.
func (p patch) writeTo(b block) {
	for spans := p.spans; len(spans) > 0; spans = spans[3+int(spans[2]):] {
		copy(b[binary.LittleEndian.Uint16(spans):], spans[3:][:spans[2]])
	}
}
