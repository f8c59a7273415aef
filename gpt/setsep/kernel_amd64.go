package setsep

import "golang.org/x/sys/cpu"

//go:generate go run -C ../../tools ./kernels -pkg setsep -out ../gpt/setsep/search_amd64.s -stubs ../gpt/setsep/search_amd64.go

const (
	avx512 kernel = "avx512"
	avx2   kernel = "avx2"
)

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
