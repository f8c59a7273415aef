// Package setsep is the default engine of the global partition table: the set separation of ScaleBricks (Zhou et
// al., SIGCOMM 2015). It maps keys to values of 1 to 8 bits in 0.5 bits a key,
// plus 1.5 for each value bit. [Build] returns a [Builder], which holds the keys, and its
// updates go to a [Table], which answers lookups; package gpt describes the two.
//
// Keys fall into blocks of about 1024, and within a block into 256 buckets.
// Each bucket chooses one of four candidate groups, so that the block's 64
// groups come out at about 16 keys each. For every group and value bit, a search
// finds a hash function that sends keys with bit 0 and keys with bit 1 to
// different positions of an 8-bit array. Only the choices, the function's index
// and the array are stored:
//
//	block:  | 256 choices, 2 bits each | record 0 | record 1 | ... | record 63 |
//	record: | index (16) array (8) | index (16) array (8) | ...  one a value bit
//
// A lookup reads a choice and then a record: two cache lines, prefetched in
// stages across a burst of keys.
//
// Unlike in that paper, the table changes while it is read. An insert rebalances
// its block if the group is crowded and solves the groups that it touched; the
// update carries only the bytes that changed. The keys of a group without a
// solution go to an exact overflow list. A segment (one range of the key hashes)
// that grows too full or too empty is rebuilt at a new size and swapped in whole.
package setsep

import (
	"fmt"

	"github.com/bricks/bricks/gpt"
)

// MaxValueBits is the width of the widest value.
const MaxValueBits = 8

// Engine is SetSep as a [gpt.Engine]. It has no filter.
type Engine struct{}

// NewTable implements [gpt.Engine].
func (Engine) NewTable(segments int) (gpt.Table, error) {
	table, err := NewTable(segments)
	if err != nil {
		return nil, err
	}
	return table, nil
}

// Build implements [gpt.Engine].
func (Engine) Build(segments, valueBits int, entries []gpt.Entry) (gpt.Builder, error) {
	builder, err := Build(segments, valueBits, entries)
	if err != nil {
		return nil, err
	}
	return builder, nil
}

func checkSegments(segments int) error {
	if segments < 1 || segments > gpt.MaxSegments {
		return fmt.Errorf("setsep: %d segments, want 1 to %d", segments, gpt.MaxSegments)
	}
	return nil
}

func checkValueBits(valueBits int) error {
	if valueBits < 1 || valueBits > MaxValueBits {
		return fmt.Errorf("setsep: values of %d bits, want 1 to %d", valueBits, MaxValueBits)
	}
	return nil
}
