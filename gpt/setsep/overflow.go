package setsep

import (
	"slices"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/keyhash"
)

// overflow holds the keys of unsolved groups exactly, sorted by hash. A table
// never changes one in place.
type overflow []gpt.Entry

func (o overflow) find(hash keyhash.Hash) (int, bool) {
	return slices.BinarySearchFunc(o, hash, func(e gpt.Entry, h keyhash.Hash) int { return e.Hash.Compare(h) })
}

func (o overflow) value(hash keyhash.Hash) gpt.Value {
	if i, found := o.find(hash); found {
		return o[i].Value
	}
	return 0
}

// with returns a copy in which entries are added or replaced.
func (o overflow) with(entries overflow) overflow {
	o = slices.Clone(o)
	for _, entry := range entries {
		if i, found := o.find(entry.Hash); found {
			o[i] = entry
		} else {
			o = slices.Insert(o, i, entry)
		}
	}
	return o
}
