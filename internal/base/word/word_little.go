//go:build amd64 || arm64

package word

import (
	"math/bits"
	"unsafe"
)

// Load reads the first eight bytes of b.
func Load(b []byte) uint64 { return bits.ReverseBytes64(*(*uint64)(unsafe.Pointer((*[8]byte)(b)))) }

// Store writes the first eight bytes of b.
func Store(b []byte, value uint64) {
	*(*uint64)(unsafe.Pointer((*[8]byte)(b))) = bits.ReverseBytes64(value)
}
