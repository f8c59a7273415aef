package keyhash

import (
	"unsafe"

	"golang.org/x/sys/cpu"
)

//go:generate go run -C ../tools ./kernels -pkg keyhash -out ../keyhash/kernels_amd64.s -stubs ../keyhash/kernels_amd64.go

var vectorized = cpu.X86.HasAVX512F && cpu.X86.HasAVX512DQ

// sumVectors hashes as many keys as fill whole vectors, and returns that number.
func (h *Hasher) sumVectors(keys []Key, hashes []Hash) int {
	count := len(keys) &^ 7
	if !vectorized || count == 0 {
		return 0
	}
	sumAVX512(&h.roundKeys, multiplier, (*[2]uint64)(unsafe.Pointer(&keys[0])), (*[2]uint64)(unsafe.Pointer(&hashes[:count][0])), count)
	return count
}
