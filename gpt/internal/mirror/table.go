package mirror

import (
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/latch"
	"github.com/bricks/bricks/internal/base/prefetch"
)

// Table is a node's copy of the global partition table. It implements [gpt.Table] for any [Format]. Each segment, a
// range of the key hashes, is an array of bits that follows the updates of its builder. An update is an image, which
// replaces the segment, or a delta, which flips some of its bits.
type Table struct {
	format    *Format
	directory atomic.Pointer[Directory]
	shadow    *hugemem.Array[shadow]

	_        [64]byte       // keeps the writer's stores off the lines that readers need
	sequence latch.Sequence // odd while a change is being applied
	_        [64]byte

	writer  sync.Mutex // serialises Apply and Digest, and guards serials
	serials []uint16   // the serial number of each segment's last update
}

// shadow holds the bits that the change under way, the flips for one key, overwrites. Lookups read them from here
// until the change ends.
type shadow struct {
	segment, count int            // the index of the changed segment, and how much of old is in use
	old            [maxFlips]flip // each with the old bits in place of a mask
}

// NewTable returns a table that has no keys.
func (f *Format) NewTable(segments int) (gpt.Table, error) {
	shape := Shape{Segments: segments, ValueBits: 1, FilterBits: f.MinFilterBits, Sizes: [2]int{1, 1}}
	if err := f.check(shape); err != nil {
		return nil, err
	}
	t := &Table{format: f, shadow: hugemem.New[shadow](1), serials: make([]uint16, segments)}
	empty := make([]Segment, segments)
	for i := range empty {
		empty[i] = f.newSegment(shape)
	}
	t.directory.Store(newDirectory(empty))
	return t, nil
}

// Apply implements [gpt.Table].
func (t *Table) Apply(index int, update []byte) error {
	t.writer.Lock()
	err := t.apply(index, update)
	t.writer.Unlock()
	if err != nil {
		return fmt.Errorf("%s: %w", t.format.Name, err)
	}
	return nil
}

// apply checks an update's header, and applies the update to segment index. The caller holds t.writer.
func (t *Table) apply(index int, update []byte) (err error) {
	switch {
	case index < 0 || index >= len(t.serials):
		return fmt.Errorf("an update for segment %d of %d", index, len(t.serials))
	case len(update) == 0:
		return nil
	case len(update) < headerSize:
		return errTruncated
	case gpt.Format(update[0]) != t.format.ID:
		return fmt.Errorf("an update has format %d, not %d", update[0], t.format.ID)
	}
	kind, serial, body := update[1], binary.LittleEndian.Uint16(update[2:]), update[headerSize:]
	switch {
	case kind == gpt.KindImage:
		err = t.applyImage(index, body)
	case kind != gpt.KindDelta:
		err = fmt.Errorf("an update of unknown kind %d", kind)
	case serial != t.serials[index]+1:
		err = fmt.Errorf("update %d follows update %d", serial, t.serials[index])
	default:
		err = t.applyDelta(index, body)
	}
	if err == nil {
		t.serials[index] = serial
	}
	return err
}

// applyImage fills a new segment beside the old one, which readers use until the swap.
func (t *Table) applyImage(index int, body []byte) error {
	shape, data, err := t.format.decodeImage(body)
	if err != nil {
		return err
	}
	if shape.Segments != len(t.serials) {
		return fmt.Errorf("an image for a table of %d segments, not %d", shape.Segments, len(t.serials))
	}
	segments := slices.Clone(t.directory.Load().Segments)
	segments[index] = t.format.newSegment(shape)
	copy(segments[index].Bits, data)
	t.directory.Store(newDirectory(segments))
	return nil
}

// applyDelta applies encoded flips to segment index, one change at a time, or none of them if any is malformed.
func (t *Table) applyDelta(index int, flips []byte) error {
	s := &t.directory.Load().Segments[index]
	if err := s.checkFlips(flips); err != nil {
		return err
	}
	shadow := &t.shadow.Items[0]
	for ; len(flips) > 0; flips = flips[shadow.count*flipSize:] {
		count := 0
		for f := flip(0); f&endOfChange == 0; count++ {
			f = readFlip(flips[count*flipSize:])
			shadow.old[count] = newFlip(f.pos(), s.Bits.Load(f.pos()))
		}
		shadow.segment, shadow.count = index, count
		t.sequence.Advance()
		for i := range count {
			f := readFlip(flips[i*flipSize:])
			s.Bits.flip(f.pos(), f.mask())
		}
		t.sequence.Advance()
	}
	return nil
}

// checkFlips returns an error unless the encoded flips are whole changes within the segment.
// For a long delta it also prefetches their bits, so that the cache misses overlap.
func (s *Segment) checkFlips(flips []byte) error {
	open := 0 // flips of a change that has not ended
	worthPrefetching := len(flips) > 8*flipSize
	for ; len(flips) >= flipSize; flips = flips[flipSize:] {
		f := readFlip(flips)
		open++
		if f.pos() >= 8*len(s.data()) || open > maxFlips {
			return errors.New("a change is too long, or beyond its segment")
		}
		if f&endOfChange != 0 {
			open = 0
		}
		if worthPrefetching {
			prefetch.Lines([]unsafe.Pointer{s.Address(f.pos())})
		}
	}
	if len(flips) > 0 || open > 0 {
		return errTruncated
	}
	return nil
}

// Digest implements [gpt.Table].
func (t *Table) Digest(index int) uint32 {
	t.writer.Lock()
	defer t.writer.Unlock()
	s := &t.directory.Load().Segments[index]
	defer runtime.KeepAlive(s)
	return digest(s.Shape, s.data())
}

// Bytes implements [gpt.Table].
func (t *Table) Bytes() (total int) {
	for _, s := range t.directory.Load().Segments {
		total += len(s.data())
	}
	return total
}
