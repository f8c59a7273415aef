//go:build !amd64 && !arm64

package word

import "encoding/binary"

// Load reads the first eight bytes of b.
func Load(b []byte) uint64 { return binary.BigEndian.Uint64(b) }

// Store writes the first eight bytes of b.
func Store(b []byte, value uint64) { binary.BigEndian.PutUint64(b, value) }
