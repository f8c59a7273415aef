package setsep

import (
	"math/bits"
	"slices"
	"unsafe"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/keyhash"
)

// A segment is the part of a table for one range of the key hashes. It is cut into blocks, and its load is the
// mean number of keys in a block. Between minLoad and maxLoad, 2-bit values take 3.3 to 4.2 bits a key.
const (
	maxLoad     = 1088 // above which the segment grows
	minLoad     = 864  // below which the segment shrinks
	grownLoad   = 912  // after growing
	shrunkLoad  = 1024 // after shrinking
	crowdedSize = 18   // keys in a group, above which an insert rebalances
)

// Builder holds the keys of one segment, and turns changes to them into updates. It implements [gpt.Builder].
//
// A block's keys are in groups of about 16. To solve a group is to find the hash functions that give its keys their
// values, and the group's record stores them. The keys of a group with no solution go to an exact overflow list.
// An update is either an image of the whole segment, or patches: the changed bytes of some blocks.
type Builder struct {
	shape
	segments int           // in the whole table
	count    int           // of keys
	groups   [][]gpt.Entry // the keys of each group; groupsPerBlock for each block
	unsolved []uint64      // for each block, a bit for each group whose keys are in the overflow list
	data     []byte        // what a table holds once it has every update

	patches []byte // the encoded changes to data since the last Flush
	rebuilt bool   // whether the next Flush must return an image, which makes patches useless
	serial  uint16 // the serial number of the last update
}

// location says in which block and group a key belongs.
type location struct {
	blockIndex int
	block      block
	groups     [][]gpt.Entry // the keys of all the block's groups
	group      uint8
	index      int // of the key in its group, or -1 if the key is not there
}

// groupsOf returns the keys of each group of a block.
func (b *Builder) groupsOf(blockIndex int) [][]gpt.Entry {
	return b.groups[blockIndex*groupsPerBlock:][:groupsPerBlock]
}

// find returns where a key is, or would be inserted.
func (b *Builder) find(hash keyhash.Hash) location {
	at := location{blockIndex: b.blockOf(hash, b.segments)}
	at.block, at.groups = b.block(b.data, at.blockIndex), b.groupsOf(at.blockIndex)
	at.group = at.block.groupOf(bucketOf(hash))
	at.index = slices.IndexFunc(at.groups[at.group], func(e gpt.Entry) bool { return e.Hash == hash })
	return at
}

// Expect implements [gpt.Builder]: it prefetches what changing these keys will touch.
// Each stage prefetches what the next one reads.
func (b *Builder) Expect(hashes []keyhash.Hash) {
	var groups [gpt.Lookahead]*[]gpt.Entry
	for chunk := range slices.Chunk(hashes, len(groups)) {
		for _, hash := range chunk {
			prefetch.Lines([]unsafe.Pointer{unsafe.Pointer(&b.block(b.data, b.blockOf(hash, b.segments))[0])})
		}
		for i, hash := range chunk {
			index := b.blockOf(hash, b.segments)
			block := b.block(b.data, index)
			group := block.groupOf(bucketOf(hash))
			groups[i] = &b.groupsOf(index)[group]
			prefetch.Lines([]unsafe.Pointer{unsafe.Pointer(groups[i]), unsafe.Pointer(&block[b.recordOffset(group)])})
		}
		for _, members := range groups[:len(chunk)] {
			var lines [16]unsafe.Pointer
			prefetch.Lines(prefetch.AppendLines(lines[:0], *members))
		}
	}
}

// Len implements [gpt.Builder].
func (b *Builder) Len() int { return b.count }

// Set implements [gpt.Builder].
func (b *Builder) Set(hash keyhash.Hash, value gpt.Value) error {
	if needed := bits.Len16(value); needed > b.valueBits {
		if err := checkValueBits(needed); err != nil {
			return err
		}
		b.rebuild(b.groups, needed, keysPerBlock)
	}
	at := b.find(hash)
	members := &at.groups[at.group]
	if at.index >= 0 {
		if (*members)[at.index].Value != value {
			(*members)[at.index].Value = value
			b.repair(at, keepBuckets)
		}
		return nil
	}
	*members = append(*members, gpt.Entry{Hash: hash, Value: value})
	b.count++
	if b.count > b.blocks*maxLoad {
		b.rebuild(b.groups, b.valueBits, grownLoad)
	} else if r := at.block.record(b.shape, at.group); len(*members) > crowdedSize || r.overflowed() || r.value(hash) != value {
		b.repair(at, len(*members) > crowdedSize)
	}
	return nil
}

// Delete implements [gpt.Builder]. The group's functions still hold for the
// keys that remain, so a delete rarely makes an update.
func (b *Builder) Delete(hash keyhash.Hash) {
	at := b.find(hash)
	if at.index < 0 {
		return
	}
	at.groups[at.group] = slices.Delete(at.groups[at.group], at.index, at.index+1)
	b.count--
	if b.count < b.blocks*minLoad && b.count <= (b.blocks-1)*shrunkLoad && b.blocks > 1 {
		b.rebuild(b.groups, b.valueBits, shrunkLoad)
	} else if at.block.record(b.shape, at.group).overflowed() {
		b.repair(at, keepBuckets)
	}
}

// keepBuckets is repair's argument for a group that is not crowded, and so needs no rebalancing.
const keepBuckets = false

// repair solves a changed group again, and records the bytes that changed as one patch.
// If rebalance is set, it first tries to move a bucket out of the group.
func (b *Builder) repair(at location, rebalance bool) {
	spans := append(make([]span, 0, 3), span{offset: b.recordOffset(at.group), size: b.recordSize()})
	if rebalance {
		if m, found := bestMove(at.groups, at.group); found {
			m.apply(at.block, at.groups)
			b.solveGroup(at.blockIndex, m.to)
			spans = append(spans, span{offset: int(m.bucket / 4), size: 1}, span{offset: b.recordOffset(m.to), size: b.recordSize()})
		}
	}
	b.solveGroup(at.blockIndex, at.group)
	if !b.rebuilt {
		b.patches = appendPatch(b.patches, at.blockIndex, at.block, spans, b.overflowOf(at.blockIndex))
	}
}

// solveGroup writes a record that gives the group's keys their values, or marks the group unsolved.
func (b *Builder) solveGroup(blockIndex int, group uint8) {
	r := b.block(b.data, blockIndex).record(b.shape, group)
	r.solve(b.groupsOf(blockIndex)[group])
	b.unsolved[blockIndex] &^= 1 << group
	if r.overflowed() {
		b.unsolved[blockIndex] |= 1 << group
	}
}

// overflowOf lists the keys of a block's unsolved groups, sorted by hash.
func (b *Builder) overflowOf(blockIndex int) (list overflow) {
	for groups := b.unsolved[blockIndex]; groups != 0; groups &= groups - 1 {
		list = append(list, b.groupsOf(blockIndex)[bits.TrailingZeros64(groups)]...)
	}
	slices.SortFunc(list, func(x, y gpt.Entry) int { return x.Hash.Compare(y.Hash) })
	return list
}

// overflow lists the keys of all the segment's unsolved groups.
func (b *Builder) overflow() (list overflow) {
	for blockIndex := range b.blocks {
		list = append(list, b.overflowOf(blockIndex)...)
	}
	return list
}

// Overflowed is the number of keys whose groups have no solution.
func (b *Builder) Overflowed() int { return len(b.overflow()) }

// Flush implements [gpt.Builder].
func (b *Builder) Flush(buffer []byte) []byte {
	update := buffer[:0]
	switch {
	case b.rebuilt:
		b.serial++
		update = b.Image()
	case len(b.patches) > 0:
		b.serial++
		update = slices.Grow(update, headerSize+len(b.patches))
		update = append(header{kind: kindPatches, serial: b.serial, shape: b.shape}.appendTo(update), b.patches...)
	}
	b.patches, b.rebuilt = b.patches[:0], false
	return update
}

// Image implements [gpt.Builder].
func (b *Builder) Image() []byte {
	// The waiting patches are in the image already. Applied after it, they would take a table back in time.
	b.rebuilt = b.rebuilt || len(b.patches) > 0
	return encodeImage(header{kind: kindImage, serial: b.serial, shape: b.shape}, b.segments, b.data, b.overflow())
}

// Digest implements [gpt.Builder].
func (b *Builder) Digest() uint32 { return digest(b.data, b.overflow()) }
