//go:build !amd64

package partialfib

import (
	"sync/atomic"
	"unsafe"

	"github.com/bricks/bricks/keyhash"
)

// guessVectors takes no keys, since this architecture has no vector kernel. They all go to guessPortable.
func guessVectors([]atomic.Uint64, unsafe.Pointer, uintptr, []keyhash.Hash, []unsafe.Pointer) int {
	return 0
}
