//go:build !amd64

package setsep

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/keyhash"
)

func (*directory) lookupVectors([]keyhash.Hash, []gpt.Value) (count int, sure bool) { return 0, true }

func search(keys *[maxGroupSize]uint64, zeros, count int) int {
	return searchPortable(keys, zeros, count)
}
