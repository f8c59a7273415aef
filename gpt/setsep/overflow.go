package setsep

import (
	"slices"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/keyhash"
)

// overflow lists the keys, with their values, that the table's hash functions could not be made to fit, sorted
// by hash. A table never changes a list in place, since lookups may be reading it.
type overflow []gpt.Entry

// find returns a key's index, or the index at which to insert it, and whether the key is there.
func (o overflow) find(hash keyhash.Hash) (int, bool) {
	return slices.BinarySearchFunc(o, hash, func(e gpt.Entry, h keyhash.Hash) int { return e.Hash.Compare(h) })
}

// value returns a key's value, or 0 if the key is not in the list.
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
