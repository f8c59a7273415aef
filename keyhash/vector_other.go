//go:build !amd64

package keyhash

// sumVectors hashes a batch of keys with vector instructions on amd64, and returns how many it took. Here it takes
// none, which leaves them all to the portable code.
func (*Hasher) sumVectors(keys []Key, hashes []Hash) int { return 0 }
