package setsep

import (
	"encoding/binary"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/blocks"
	"github.com/bricks/bricks/keyhash"
)

// A key hashes to a block and to a bucket within it. Each bucket chooses a group, and each group has a
// record: for every value bit, the index of a hash function and the 8-bit array that the function indexes.
const (
	keysPerBlock    = 1024 // on average, when a segment is built
	bucketsPerBlock = 256
	groupsPerBlock  = 64
	choicesSize     = bucketsPerBlock / 4 // bytes at the start of a block: 2 bits for each bucket
	functionSize    = 3                   // bytes: an index of 16 bits and an array of 8

	// overflowIndex, as the index of a record's first function, means that the group has no solution.
	// Readers then look its keys up in the overflow list.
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

// shape is the geometry of one segment, the blocks for one range of the key hashes. Its sizes and offsets are in
// bytes.
type shape struct {
	blocks    int
	valueBits int
}

func (s shape) recordSize() int { return s.valueBits * functionSize }
func (s shape) blockSize() int  { return choicesSize + groupsPerBlock*s.recordSize() }
func (s shape) size() int       { return s.blocks * s.blockSize() }

// recordOffset returns where a group's record starts within a block.
func (s shape) recordOffset(group uint8) int { return choicesSize + int(group)*s.recordSize() }

// blockOf returns the index of a key's block, in a table of this many segments.
func (s shape) blockOf(h keyhash.Hash, segments int) int {
	return blocks.IndexOf(h, segments, s.blocks)
}

// block returns one block of a segment's data.
func (s shape) block(data []byte, index int) block {
	return data[index*s.blockSize():][:s.blockSize()]
}

// bucketOf returns a key's bucket within its block.
func bucketOf(h keyhash.Hash) uint8 { return uint8(h.Hi) }

// block is a view of one block's bytes.
type block []byte

// groupOf returns the group that a bucket has chosen.
func (b block) groupOf(bucket uint8) uint8 {
	return candidates[bucket][b[bucket/4]>>(bucket%4*2)&3]
}

// setChoice makes a bucket choose one of its four candidate groups.
func (b block) setChoice(bucket, choice uint8) {
	shift := bucket % 4 * 2
	b[bucket/4] = b[bucket/4]&^(3<<shift) | choice<<shift
}

// record returns a group's record.
func (b block) record(s shape, group uint8) record {
	return record(b[s.recordOffset(group):][:s.recordSize()])
}

// record is a view of one group's bytes: a function for each value bit.
type record []byte

// index returns the index of the hash function for one value bit.
func (r record) index(bit int) uint16 { return binary.LittleEndian.Uint16(r[bit*functionSize:]) }

// overflowed reports whether the group has no solution, so that its keys are in the overflow list.
func (r record) overflowed() bool { return r.index(0) == overflowIndex }

func (r record) setFunction(bit int, index uint16, array uint8) {
	binary.LittleEndian.PutUint16(r[bit*functionSize:], index)
	r[bit*functionSize+2] = array
}

func (r record) setOverflowed() {
	clear(r)
	r.setFunction(0, overflowIndex, 0)
}

// value computes a key's value, one bit from each function.
func (r record) value(h keyhash.Hash) (value gpt.Value) {
	for bit := range len(r) / functionSize {
		array := r[bit*functionSize+2]
		value |= gpt.Value(array>>position(h.Lo, r.index(bit))&1) << bit
	}
	return value
}

// position returns the bit of a function's array that a key reads. It is H_i(x) = G1(x) + i*G2(x) of Zhou et al.
// (2015), cut to its top three bits. G1 and G2 are the halves of key.
func position(key uint64, index uint16) uint32 {
	return (uint32(key) + uint32(index)*uint32(key>>32)) >> 29
}
