//go:build amd64 || arm64

package word

import (
	"math/bits"
	"unsafe"
)

// Load reads the first eight bytes of b as a big-endian number. It panics if b is shorter.
func Load(b []byte) uint64 { return bits.ReverseBytes64(*(*uint64)(unsafe.Pointer((*[8]byte)(b)))) }

// Store writes value to the first eight bytes of b in big-endian order. It panics if b is shorter.
func Store(b []byte, value uint64) {
	*(*uint64)(unsafe.Pointer((*[8]byte)(b))) = bits.ReverseBytes64(value)
}
