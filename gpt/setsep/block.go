package setsep

import (
	"encoding/binary"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/blocks"
	"github.com/bricks/bricks/keyhash"
)

const (
	keysPerBlock    = 1024
	bucketsPerBlock = 256
	groupsPerBlock  = 64
	choicesSize     = bucketsPerBlock / 4
	functionSize    = 3

	// overflowIndex in a record's first function sends readers to the overflow list.
	overflowIndex = 0xffff
)

// candidateOffsets has a row of four for each quarter of the buckets. Every
// difference within a row is unique, so no two buckets share more than one group,
// and each group is a candidate of exactly 16 buckets.
var candidateOffsets = [16]uint8{0, 1, 3, 7, 0, 5, 13, 22, 0, 10, 21, 35, 0, 12, 27, 45}

// candidates lists each bucket's four groups.
var candidates = func() (table [bucketsPerBlock][4]uint8) {
	for bucket := range table {
		for choice, offset := range candidateOffsets[bucket/groupsPerBlock*4:][:4] {
			table[bucket][choice] = uint8((bucket + int(offset)) % groupsPerBlock)
		}
	}
	return table
}()

// shape is the geometry of one segment.
type shape struct {
	blocks    int
	valueBits int
}

func (s shape) recordSize() int { return s.valueBits * functionSize }
func (s shape) blockSize() int  { return choicesSize + groupsPerBlock*s.recordSize() }
func (s shape) size() int       { return s.blocks * s.blockSize() }

func (s shape) recordOffset(group uint8) int { return choicesSize + int(group)*s.recordSize() }

func (s shape) blockOf(h keyhash.Hash, segments int) int { return blocks.Of(h, segments, s.blocks) }

func (s shape) block(data []byte, index int) block {
	return data[index*s.blockSize():][:s.blockSize()]
}

func bucketOf(h keyhash.Hash) uint8 { return uint8(h.Hi) }

// block is a view of one block's bytes.
type block []byte

func (b block) groupOf(bucket uint8) uint8 {
	return candidates[bucket][b[bucket/4]>>(bucket%4*2)&3]
}

func (b block) choose(bucket, choice uint8) {
	shift := bucket % 4 * 2
	b[bucket/4] = b[bucket/4]&^(3<<shift) | choice<<shift
}

func (b block) record(s shape, group uint8) record {
	return record(b[s.recordOffset(group):][:s.recordSize()])
}

// record is a view of one group's functions.
type record []byte

func (r record) index(bit int) uint16 { return binary.LittleEndian.Uint16(r[bit*functionSize:]) }
func (r record) overflowed() bool     { return r.index(0) == overflowIndex }

func (r record) setFunction(bit int, index uint16, array uint8) {
	binary.LittleEndian.PutUint16(r[bit*functionSize:], index)
	r[bit*functionSize+2] = array
}

func (r record) setOverflowed() {
	clear(r)
	r.setFunction(0, overflowIndex, 0)
}

func (r record) value(h keyhash.Hash) (value gpt.Value) {
	for bit := range len(r) / functionSize {
		array := r[bit*functionSize+2]
		value |= gpt.Value(array>>position(h.Lo, r.index(bit))&1) << bit
	}
	return value
}

// position is the paper's H_i(x) = G1(x) + i*G2(x), cut to its top three bits.
// G1 and G2 are the halves of key.
func position(key uint64, index uint16) uint32 {
	return (uint32(key) + uint32(index)*uint32(key>>32)) >> 29
}
