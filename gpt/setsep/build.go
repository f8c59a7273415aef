package setsep

import (
	"math/bits"
	"runtime"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/blocks"
)

// groupRoom is how many keys a group has room for, before it needs memory of its
// own. Few outgrow it, even in a full table.
const groupRoom = crowdedSize + 2

// Build returns the builder of one of a table's segments, holding entries, whose
// keys must be distinct. It uses every core.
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
	b.rebuild([][]gpt.Entry{entries}, valueBits, keysPerBlock)
	return b, nil
}

// rebuild lays the keys out anew, at about load keys a block.
func (b *Builder) rebuild(keys [][]gpt.Entry, valueBits, load int) {
	b.shape = shape{blocks: max(1, (b.count+load-1)/load), valueBits: valueBits}
	b.data = make([]byte, b.size())
	b.groups = make([][]gpt.Entry, b.blocks*groupsPerBlock)
	b.unsolved = make([]uint64, b.blocks)
	b.patches, b.rebuilt = nil, true

	blocks.Sort(b.segments, b.blocks, keys...).Each(runtime.GOMAXPROCS(0), b.buildBlock)
}

func (b *Builder) buildBlock(index int, entries []gpt.Entry) {
	block, groups := b.block(b.data, index), b.groupsOf(index)
	var bucketSizes [bucketsPerBlock]int
	for i := range entries {
		bucketSizes[bucketOf(entries[i].Hash)]++
	}
	assignBuckets(block, &bucketSizes)

	slab := make([]gpt.Entry, groupsPerBlock*groupRoom)
	for group := range groups {
		groups[group] = slab[group*groupRoom:][:0:groupRoom]
	}
	for _, entry := range entries {
		group := block.groupOf(bucketOf(entry.Hash))
		groups[group] = append(groups[group], entry)
	}
	for group := range uint8(groupsPerBlock) {
		b.solveGroup(index, group)
	}
}
