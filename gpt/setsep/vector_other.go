//go:build !amd64

package setsep

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/keyhash"
)

// lookupVectors looks up a batch of keys with vector instructions on amd64, and returns how many it took. Here it takes
// none, which leaves them all to the portable code.
func (*directory) lookupVectors(hashes []keyhash.Hash, values []gpt.Value) (count int, resolved bool) {
	return 0, true
}

// search returns the lowest index whose hash function separates keys[:zeros] from keys[zeros:count],
// or overflowIndex if there is none.
func search(keys *[maxGroupSize]uint64, zeros, count int) int {
	return searchPortable(keys, zeros, count)
}
