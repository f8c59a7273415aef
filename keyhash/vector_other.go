//go:build !amd64

package keyhash

// sumVectors hashes no keys, since this architecture has no vector kernel.
func (*Hasher) sumVectors([]Key, []Hash) int { return 0 }
