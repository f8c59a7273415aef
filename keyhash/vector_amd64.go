package keyhash

import (
	"unsafe"

	"github.com/bricks/bricks/internal/base/simd"
)

//go:generate go run -C ../tools ./kernels -pkg keyhash -out ../keyhash/kernels_amd64.s -stubs ../keyhash/kernels_amd64.go

// sumVectors hashes as many keys as fill whole vectors, and returns that number.
func (h *Hasher) sumVectors(keys []Key, hashes []Hash) int {
	count := len(keys) &^ 7
	if count == 0 {
		return 0
	}
	from, to := (*[2]uint64)(unsafe.Pointer(&keys[0])), (*[2]uint64)(unsafe.Pointer(&hashes[:count][0]))
	switch simd.InUse() {
	case simd.AVX512:
		sumAVX512(&h.roundKeys, from, to, count)
	case simd.AVX2:
		sumAVX2(&h.roundKeys, from, to, count)
	default:
		return 0
	}
	return count
}
