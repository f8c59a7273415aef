package setsep

import (
	"unsafe"

	"golang.org/x/sys/cpu"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/keyhash"
)

//go:generate go run -C ../../tools ./kernels -pkg setsep -out ../gpt/setsep/kernels_amd64.s -stubs ../gpt/setsep/kernels_amd64.go

func vectorKernels() (supported []kernel) {
	if cpu.X86.HasAVX512F && cpu.X86.HasBMI1 {
		supported = append(supported, avx512)
	}
	if cpu.X86.HasAVX2 && cpu.X86.HasBMI1 {
		supported = append(supported, avx2)
	}
	return supported
}

// search dispatches by a switch: through a function value, keys would escape to the heap.
func (k kernel) search(keys *[maxGroupSize]uint64, zeros, count int) int {
	switch k {
	case avx512:
		return searchAVX512(keys, zeros, count)
	case avx2:
		return searchAVX2(keys, zeros, count)
	default:
		return searchPortable(keys, zeros, count)
	}
}

// lookupVectors looks up as many keys as fill whole vectors, and returns that number.
func (d *directory) lookupVectors(hashes []keyhash.Hash, values []gpt.Value) (count int, sure bool) {
	count = len(hashes) &^ 7
	if !d.vectorized || count == 0 {
		return 0, true
	}
	return count, lookupAVX512(
		&d.bases,
		&d.blocks,
		&candidateOffsets,
		len(d.segments),
		d.valueBits,
		(*[2]uint64)(unsafe.Pointer(&hashes[0])),
		&values[:count][0],
		count,
	)
}
