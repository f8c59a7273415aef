//go:build !amd64

package partialfib

import (
	"sync/atomic"
	"unsafe"

	"github.com/bricks/bricks/keyhash"
)

// guessVectors finds and prefetches each key's likely entry with vector instructions on amd64, and returns how many
// keys it took. Here it takes none, which leaves them all to guessPortable.
func guessVectors(
	buckets []atomic.Uint64, entries unsafe.Pointer, entrySize uintptr, hashes []keyhash.Hash, guesses []unsafe.Pointer,
) int {
	return 0
}
