package setsep

import (
	"math/bits"
	"slices"
	"unsafe"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/keyhash"
)

// Keys a block. Between the limits, 2-bit values take 3.3 to 4.2 bits a key.
const (
	maxLoad     = 1088
	minLoad     = 864
	grownLoad   = 912
	shrunkLoad  = 1024
	crowdedSize = 18 // keys in a group, above which an insert rebalances
)

// Builder holds the keys of one segment. It implements [gpt.Builder].
type Builder struct {
	shape
	segments int
	count    int
	groups   [][]gpt.Entry // groupsPerBlock for each block
	unsolved []uint64      // for each block, a bit for each overflowed group
	data     []byte        // what a table holds once it has every update

	patches []byte // since the last Flush
	rebuilt bool   // since the last Flush, which makes patches useless
	serial  uint16 // of the last update
}

// place is where a key belongs, and its index in that group or -1.
type place struct {
	blockIndex int
	block      block
	groups     [][]gpt.Entry
	group      uint8
	index      int
}

func (b *Builder) groupsOf(blockIndex int) [][]gpt.Entry {
	return b.groups[blockIndex*groupsPerBlock:][:groupsPerBlock]
}

func (b *Builder) find(hash keyhash.Hash) place {
	p := place{blockIndex: b.blockOf(hash, b.segments)}
	p.block, p.groups = b.block(b.data, p.blockIndex), b.groupsOf(p.blockIndex)
	p.group = p.block.groupOf(bucketOf(hash))
	p.index = slices.IndexFunc(p.groups[p.group], func(e gpt.Entry) bool { return e.Hash == hash })
	return p
}

// Expect implements [gpt.Builder]. Each stage prefetches what the next one reads.
func (b *Builder) Expect(hashes []keyhash.Hash) {
	var groups [gpt.Lookahead]*[]gpt.Entry
	for some := range slices.Chunk(hashes, len(groups)) {
		for _, hash := range some {
			prefetch.Lines([]unsafe.Pointer{unsafe.Pointer(&b.block(b.data, b.blockOf(hash, b.segments))[0])})
		}
		for i, hash := range some {
			index := b.blockOf(hash, b.segments)
			block := b.block(b.data, index)
			group := block.groupOf(bucketOf(hash))
			groups[i] = &b.groupsOf(index)[group]
			prefetch.Lines([]unsafe.Pointer{unsafe.Pointer(groups[i]), unsafe.Pointer(&block[b.recordOffset(group)])})
		}
		for _, members := range groups[:len(some)] {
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
	p := b.find(hash)
	members := &p.groups[p.group]
	if p.index >= 0 {
		if (*members)[p.index].Value != value {
			(*members)[p.index].Value = value
			b.repair(p, false)
		}
		return nil
	}
	*members = append(*members, gpt.Entry{Hash: hash, Value: value})
	b.count++
	if b.count > b.blocks*maxLoad {
		b.rebuild(b.groups, b.valueBits, grownLoad)
	} else if r := p.block.record(b.shape, p.group); len(*members) > crowdedSize || r.overflowed() || r.value(hash) != value {
		b.repair(p, len(*members) > crowdedSize)
	}
	return nil
}

// Delete implements [gpt.Builder]. The group's functions still hold for the
// keys that remain, so a delete rarely makes an update.
func (b *Builder) Delete(hash keyhash.Hash) {
	p := b.find(hash)
	if p.index < 0 {
		return
	}
	p.groups[p.group] = slices.Delete(p.groups[p.group], p.index, p.index+1)
	b.count--
	if b.count < b.blocks*minLoad && b.count <= (b.blocks-1)*shrunkLoad && b.blocks > 1 {
		b.rebuild(b.groups, b.valueBits, shrunkLoad)
	} else if p.block.record(b.shape, p.group).overflowed() {
		b.repair(p, false)
	}
}

// repair solves a changed group again, after moving a bucket out of it if asked
// to, and records the difference as one patch.
func (b *Builder) repair(p place, rebalance bool) {
	spans := append(make([]span, 0, 3), span{b.recordOffset(p.group), b.recordSize()})
	if rebalance {
		if m, found := bestMove(p.groups, p.group); found {
			m.carryOut(p.block, p.groups)
			b.solveGroup(p.blockIndex, m.to)
			spans = append(spans, span{int(m.bucket / 4), 1}, span{b.recordOffset(m.to), b.recordSize()})
		}
	}
	b.solveGroup(p.blockIndex, p.group)
	if !b.rebuilt {
		b.patches = appendPatch(b.patches, p.blockIndex, p.block, spans, b.overflowOf(p.blockIndex))
	}
}

func (b *Builder) solveGroup(blockIndex int, group uint8) {
	r := b.block(b.data, blockIndex).record(b.shape, group)
	r.solve(b.groupsOf(blockIndex)[group])
	b.unsolved[blockIndex] &^= 1 << group
	if r.overflowed() {
		b.unsolved[blockIndex] |= 1 << group
	}
}

// overflowOf lists the keys of a block's unsolved groups.
func (b *Builder) overflowOf(blockIndex int) (list overflow) {
	for groups := b.unsolved[blockIndex]; groups != 0; groups &= groups - 1 {
		list = append(list, b.groupsOf(blockIndex)[bits.TrailingZeros64(groups)]...)
	}
	slices.SortFunc(list, func(x, y gpt.Entry) int { return x.Hash.Compare(y.Hash) })
	return list
}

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
		update = append(header{kindPatches, b.serial, b.shape}.appendTo(update), b.patches...)
	}
	b.patches, b.rebuilt = b.patches[:0], false
	return update
}

// Image implements [gpt.Builder].
func (b *Builder) Image() []byte {
	b.rebuilt = b.rebuilt || len(b.patches) > 0 // they would take the image's table back in time
	return encodeImage(header{kindImage, b.serial, b.shape}, b.segments, b.data, b.overflow())
}

// Digest implements [gpt.Builder].
func (b *Builder) Digest() uint32 { return digest(b.data, b.overflow()) }
