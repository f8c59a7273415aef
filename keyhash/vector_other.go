//go:build !amd64

package keyhash

func (*Hasher) sumVectors([]Key, []Hash) int { return 0 }
