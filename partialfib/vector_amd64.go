package partialfib

import (
	"sync/atomic"
	"unsafe"

	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/keyhash"
)

//go:generate go run -C ../tools ./kernels -pkg partialfib -out ../partialfib/kernels_amd64.s -stubs ../partialfib/kernels_amd64.go

// guessVectors is the vector implementation of store.guess: for each key, it finds and prefetches an
// entry with the key's tag. It takes as many keys as fill whole vectors, and returns that number.
func guessVectors(buckets []atomic.Uint64, entries unsafe.Pointer, entrySize uintptr, hashes []keyhash.Hash, guesses []unsafe.Pointer) int {
	count := len(hashes) &^ 7
	if simd.InUse() < simd.AVX2 || count == 0 {
		return 0
	}
	guessAVX2((*uint64)(unsafe.Pointer(&buckets[0])), len(buckets), uintptr(entries), entrySize,
		(*[2]uint64)(unsafe.Pointer(&hashes[0])), (*uintptr)(unsafe.Pointer(&guesses[:count][0])), count)
	return count
}
