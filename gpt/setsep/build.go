package setsep

import (
	"fmt"
	"math/bits"
	"runtime"
	"slices"
	"sync/atomic"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/blocks"
)

// Keys hash to blocks of about 1024, and a block's keys are divided into groups of about 16 that share their hash
// functions. groupCapacity is how many keys a group can hold in its block's shared slice, before it
// needs memory of its own. Few groups outgrow it, even in a full table.
const groupCapacity = crowdedSize + 2

// Build returns a builder that holds entries, for one of a table's segments (its equal ranges of the key hashes). A
// repeated key gives [gpt.ErrCrowded]. It uses every core.
func Build(segments, valueBits int, entries []gpt.Entry) (*Builder, error) {
	if err := checkSegments(segments); err != nil {
		return nil, err
	}
	if err := checkValueBits(valueBits); err != nil {
		return nil, err
	}
	var used gpt.Value
	for i := range entries {
		used |= entries[i].Value
	}
	valueBits = max(valueBits, bits.Len16(used))
	if err := checkValueBits(valueBits); err != nil {
		return nil, err
	}
	b := &Builder{segments: segments, count: len(entries)}
	if repeated := b.rebuild([][]gpt.Entry{entries}, valueBits, keysPerBlock); repeated {
		return nil, fmt.Errorf("setsep: %w", gpt.ErrCrowded)
	}
	b.serial = uint16(b.Digest())
	return b, nil
}

// rebuild lays the keys out anew, at about load keys a block. It reports whether any key is repeated.
func (b *Builder) rebuild(keys [][]gpt.Entry, valueBits, load int) bool {
	b.shape = shape{blocks: max(1, (b.count+load-1)/load), valueBits: valueBits}
	b.data = make([]byte, b.size())
	b.groups = make([][]gpt.Entry, b.blocks*groupsPerBlock)
	b.unsolved = make([]uint64, b.blocks)
	b.patches, b.rebuilt = nil, true

	var repeated atomic.Bool
	blocks.Sort(b.segments, b.blocks, keys...).Each(runtime.GOMAXPROCS(0), func(index int, entries []gpt.Entry) {
		b.buildBlock(index, entries)
		if slices.ContainsFunc(b.groupsOf(index), repeatsAKey) {
			repeated.Store(true)
		}
	})
	return repeated.Load()
}

// repeatsAKey reports whether a group holds a key twice. To save time, it compares a key with
// the earlier keys only if one of them has the same top 6 bits of Lo.
func repeatsAKey(group []gpt.Entry) bool {
	var seen uint64
	for i, entry := range group {
		bit := uint64(1) << (entry.Hash.Lo >> 58)
		if seen&bit != 0 && slices.ContainsFunc(group[:i], func(other gpt.Entry) bool { return other.Hash == entry.Hash }) {
			return true
		}
		seen |= bit
	}
	return false
}

// buildBlock assigns one block's buckets to groups, sorts its entries into those groups, and finds
// each group's hash functions.
func (b *Builder) buildBlock(index int, entries []gpt.Entry) {
	block, groups := b.block(b.data, index), b.groupsOf(index)
	var bucketSizes [bucketsPerBlock]int
	for i := range entries {
		bucketSizes[bucketOf(entries[i].Hash)]++
	}
	assignBuckets(block, &bucketSizes)

	slab := make([]gpt.Entry, groupsPerBlock*groupCapacity)
	for group := range groups {
		groups[group] = slab[group*groupCapacity:][:0:groupCapacity]
	}
	for _, entry := range entries {
		group := block.groupOf(bucketOf(entry.Hash))
		groups[group] = append(groups[group], entry)
	}
	for group := range uint8(groupsPerBlock) {
		b.solveGroup(index, group)
	}
}
