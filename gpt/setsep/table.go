package setsep

import (
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/latch"
)

// Table is a node's copy of a global partition table that uses SetSep. It implements [gpt.Table]. Each segment, a
// range of the key hashes, is an array of blocks that follows the updates of its builder. An update is an image,
// which replaces the segment, or patches, which change some bytes of its blocks.
type Table struct {
	directory atomic.Pointer[directory]

	latch    latch.Latch          // tells readers of patches; the low byte of a block's index picks its sequence lock
	shadow   *hugemem.Array[byte] // the old content of the block being patched, which readers use meanwhile
	shadowed atomic.Uint64        // which block that is; see blockID

	writer  sync.Mutex // serialises Apply and Digest, and guards serials
	serials []uint16   // the serial number of each segment's last update
}

// directory lists the segments for lookups. Only the blocks' bytes change in place; any other change makes a new directory.
type directory struct {
	segments  []segment
	valueBits int // of every segment, or 0 while they differ
	columns   columns
}

// vectorSegments is the most segments that the vector lookups take. A table with more runs the portable lookup.
const vectorSegments = 16

// columns has each segment's address and number of blocks, as the vector lookups pick
// them: in lanes of 64 bits with AVX-512, and of 32 bits with AVX2.
type columns struct {
	bases, blocks                 [vectorSegments]uint64
	basesLow, basesHigh, blocks32 [vectorSegments]uint32
}

func newDirectory(segments []segment) *directory {
	d := &directory{segments: segments, valueBits: segments[0].valueBits}
	if slices.ContainsFunc(segments, func(s segment) bool { return s.valueBits != d.valueBits }) {
		d.valueBits = 0
	}
	for i, s := range segments[:min(len(segments), vectorSegments)] {
		c, base := &d.columns, uint64(uintptr(unsafe.Pointer(&s.data[0])))
		c.bases[i], c.blocks[i] = base, uint64(s.blocks)
		c.basesLow[i], c.basesHigh[i], c.blocks32[i] = uint32(base), uint32(base>>32), uint32(s.blocks)
	}
	return d
}

// segment is the table's data for one range of the hash space.
type segment struct {
	shape
	data     []byte               // the blocks
	memory   *hugemem.Array[byte] // owns data
	overflow overflow             // the keys that no hash function fits, with their values
}

func newSegment(s shape) segment {
	// A burst of lookups loads each three-byte function as up to eight bytes.
	memory := hugemem.New[byte](s.size() + 8)
	return segment{shape: s, data: memory.Items[:s.size()], memory: memory}
}

// blockID identifies a block among those of all segments.
func blockID(segment, block int) uint64 { return uint64(segment)<<32 | uint64(block) }

// NewTable returns a table in which every key has the value 0.
func NewTable(segments int) (*Table, error) {
	if err := checkSegments(segments); err != nil {
		return nil, err
	}
	t := &Table{shadow: hugemem.New[byte](shape{valueBits: MaxValueBits}.blockSize()), serials: make([]uint16, segments)}
	empty := make([]segment, segments)
	for i := range empty {
		empty[i] = newSegment(shape{blocks: 1, valueBits: 1})
	}
	t.directory.Store(newDirectory(empty))
	return t, nil
}

// Apply implements [gpt.Table].
func (t *Table) Apply(index int, update []byte) error {
	t.writer.Lock()
	defer t.writer.Unlock()
	segments := t.directory.Load().segments
	if index < 0 || index >= len(segments) {
		return fmt.Errorf("setsep: update for segment %d of %d", index, len(segments))
	}
	if len(update) == 0 {
		return nil
	}
	h, body, err := decodeHeader(update)
	if err != nil {
		return err
	}
	switch {
	case h.kind == kindImage:
		err = t.applyImage(index, h.shape, body)
	case h.kind != kindPatches:
		err = fmt.Errorf("setsep: update of unknown kind %d", h.kind)
	case h.shape != segments[index].shape:
		err = fmt.Errorf("setsep: patches for a segment of %+v, but it has %+v: an update was missed", h.shape, segments[index].shape)
	case h.serial != t.serials[index]+1:
		err = fmt.Errorf("setsep: update %d follows update %d", h.serial, t.serials[index])
	default:
		err = t.applyPatches(index, h.shape, body)
	}
	if err == nil {
		t.serials[index] = h.serial
	}
	return err
}

// applyPatches applies the patches of a delta to segment index, or none of them if any is malformed.
func (t *Table) applyPatches(index int, s shape, body []byte) (err error) {
	// All patches are checked before the first is applied. Decoding twice is cheaper than keeping them.
	for rest := body; len(rest) > 0; {
		_, rest, err = decodePatch(s, rest)
		if err != nil {
			return err
		}
	}
	for len(body) > 0 {
		var p patch
		p, body, _ = decodePatch(s, body)
		t.applyPatch(index, p)
	}
	return nil
}

// applyImage fills a new segment beside segment index, which readers use until the swap.
func (t *Table) applyImage(index int, s shape, body []byte) error {
	data, list, err := decodeImage(s, len(t.serials), body)
	if err != nil {
		return err
	}
	fresh := newSegment(s)
	copy(fresh.data, data)
	fresh.overflow = list
	t.replace(index, fresh)
	return nil
}

// applyPatch changes one block while it is being read. It adds overflow entries before
// a record points to them, and removes them only after no record does.
func (t *Table) applyPatch(index int, p patch) {
	segments := t.directory.Load().segments
	s := segments[index]
	if len(p.overflow) > 0 {
		s.overflow = s.overflow.with(p.overflow)
		t.replace(index, s)
	}

	live := s.block(s.data, p.blockIndex)
	copy(t.shadow.Items, live)
	t.shadowed.Store(blockID(index, p.blockIndex))
	t.latch.Begin(uint8(p.blockIndex))
	p.writeTo(live)
	t.latch.End(uint8(p.blockIndex))

	obsolete := func(e gpt.Entry) bool {
		if s.blockOf(e.Hash, len(segments)) != p.blockIndex {
			return false
		}
		_, kept := p.overflow.find(e.Hash)
		return !kept
	}
	if slices.ContainsFunc(s.overflow, obsolete) {
		s.overflow = slices.DeleteFunc(slices.Clone(s.overflow), obsolete)
		t.replace(index, s)
	}
}

// replace publishes a new directory in which s is segment index.
func (t *Table) replace(index int, s segment) {
	segments := slices.Clone(t.directory.Load().segments)
	segments[index] = s
	t.directory.Store(newDirectory(segments))
}

// Digest implements [gpt.Table].
func (t *Table) Digest(index int) uint32 {
	t.writer.Lock()
	defer t.writer.Unlock()
	s := t.directory.Load().segments[index]
	defer runtime.KeepAlive(s.memory)
	return digest(s.data, s.overflow)
}

// Bytes implements [gpt.Table].
func (t *Table) Bytes() (total int) {
	for _, s := range t.directory.Load().segments {
		total += len(s.data) + len(s.overflow)*int(unsafe.Sizeof(gpt.Entry{}))
	}
	return total
}
