//go:build !amd64 && !arm64

package word

import "encoding/binary"

// This is the portable version. The unaligned access in word_little.go needs a little-endian CPU that allows it, so
// other architectures leave the work to encoding/binary.

// Load reads the first eight bytes of b as a big-endian number. It panics if b is shorter.
func Load(b []byte) uint64 { return binary.BigEndian.Uint64(b) }

// Store writes value to the first eight bytes of b in big-endian order. It panics if b is shorter.
func Store(b []byte, value uint64) { binary.BigEndian.PutUint64(b, value) }
