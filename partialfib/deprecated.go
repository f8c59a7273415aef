package partialfib

import "github.com/bricks/bricks/keyhash"

// Expect is the former name of [Table.Prefetch].
//
// Deprecated: Use Prefetch.
func (t *Table[V]) Expect(hashes []keyhash.Hash) { t.Prefetch(hashes) }

// Slots is the former name of [Table.Cells].
//
// Deprecated: Use Cells.
func (t *Table[V]) Slots() int { return t.Cells() }
