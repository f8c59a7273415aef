package setsep

import (
	"unsafe"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/keyhash"
)

//go:generate go run -C ../../tools ./kernels -pkg setsep -out ../gpt/setsep/kernels_amd64.s -stubs ../gpt/setsep/kernels_amd64.go

// search returns the lowest index whose hash function separates keys[:zeros] from keys[zeros:count],
// or overflowIndex if there is none. It runs the best kernel (routine in assembly) that the CPU has.
func search(keys *[maxGroupSize]uint64, zeros, count int) int {
	switch simd.InUse() {
	case simd.AVX512:
		return searchAVX512(keys, zeros, count)
	case simd.AVX2:
		return searchAVX2(keys, zeros, count)
	default:
		return searchPortable(keys, zeros, count)
	}
}

// searchAVX2 is search for AVX2. The kernel offers candidates, of which about one in three is false, so each is checked.
func searchAVX2(keys *[maxGroupSize]uint64, zeros, count int) int {
	index := candidateAVX2(keys, zeros, count, 0)
	for index < overflowIndex && !separates(keys[:zeros], keys[zeros:count], uint16(index)) {
		index = candidateAVX2(keys, zeros, count, index+1)
	}
	return min(index, overflowIndex)
}

// lookupVectors looks up as many keys as fill whole vectors, and returns that number. It also
// reports whether it resolved them all; Lookup must resolve the others.
func (d *directory) lookupVectors(hashes []keyhash.Hash, values []gpt.Value) (count int, resolved bool) {
	count = len(hashes) &^ 7
	if count == 0 || len(d.segments) > vectorSegments {
		return 0, true
	}
	c := &d.columns
	words, answers := (*[2]uint64)(unsafe.Pointer(&hashes[0])), &values[:count][0]
	switch simd.InUse() {
	case simd.AVX512:
		return count, lookupAVX512(&c.bases, &c.blocks, &candidateOffsets, len(d.segments), d.valueBits, words, answers, count)
	case simd.AVX2:
		return count, lookupAVX2(
			&c.basesLow,
			&c.basesHigh,
			&c.blocks32,
			&candidateOffsets,
			len(d.segments),
			d.valueBits,
			words,
			answers,
			count,
		)
	default:
		return 0, true
	}
}
