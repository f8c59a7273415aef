package setsep

import (
	"encoding/binary"
	"runtime"
	"unsafe"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/prefetch"
	"github.com/bricks/bricks/keyhash"
)

// burstSize is how many keys pass through the stages together.
const burstSize = 64

// Lookup implements [gpt.Table].
func (t *Table) Lookup(hash keyhash.Hash) gpt.Value {
	for {
		d := t.directory.Load()
		index := hash.Part(len(d.segments))
		s := &d.segments[index]
		blockIndex := s.blockOf(hash, len(d.segments))
		stripe := &t.latch.Stripes[uint8(blockIndex)]
		mark := stripe.Mark()

		content := s.block(s.data, blockIndex)
		if mark.Busy() && t.shadowed.Load() == blockID(index, blockIndex) {
			content = t.shadow.Items
		}
		r := content.record(s.shape, content.groupOf(bucketOf(hash)))
		value := r.value(hash)
		if r.overflowed() {
			value = s.overflow.value(hash)
		}
		// Comparing d also keeps its memory mapped until here.
		if stripe.Unchanged(mark) && t.directory.Load() == d {
			return value
		}
	}
}

// LookupBatch implements [gpt.Table].
func (t *Table) LookupBatch(hashes []keyhash.Hash, values []gpt.Value) {
	for len(hashes) > 0 {
		n := min(len(hashes), burstSize)
		mark := t.latch.Any.Mark()
		d := t.directory.Load()
		if mark.Busy() || !d.lookupBurst(hashes[:n], values[:n]) || !t.latch.Any.Unchanged(mark) {
			for i, hash := range hashes[:n] {
				values[i] = t.Lookup(hash)
			}
		}
		runtime.KeepAlive(d)
		hashes, values = hashes[n:], values[n:]
	}
}

// lookupBurst is the paper's Algorithm 1. It reports false if the burst needs
// the careful path: a key is in overflow, or the values are being widened.
func (d *directory) lookupBurst(hashes []keyhash.Hash, values []gpt.Value) bool {
	if d.valueBits == 0 {
		return false
	}
	done, ok := d.lookupVectors(hashes, values)
	return ok && (done == len(hashes) || d.lookupPortable(hashes[done:], values[done:]))
}

func (d *directory) lookupPortable(hashes []keyhash.Hash, values []gpt.Value) bool {
	var storage [burstSize]unsafe.Pointer
	at := storage[:len(hashes)]
	geometry := shape{valueBits: d.valueBits}

	locateChoices(d.segments, geometry.blockSize(), hashes, at)
	prefetch.Lines(at)
	locateRecords(geometry.recordSize(), hashes, at)
	prefetch.Lines(at)
	return evaluate(d.valueBits, hashes, at, values)
}

// The stages are separate functions so that each loop keeps its state in registers.

//go:noinline
func locateChoices(segments []segment, blockSize int, hashes []keyhash.Hash, at []unsafe.Pointer) {
	for i, hash := range hashes[:len(at)] {
		s := &segments[hash.Part(len(segments))]
		at[i] = unsafe.Add(unsafe.Pointer(unsafe.SliceData(s.data)), s.blockOf(hash, len(segments))*blockSize)
	}
}

//go:noinline
func locateRecords(recordSize int, hashes []keyhash.Hash, at []unsafe.Pointer) {
	for i, hash := range hashes[:len(at)] {
		group := block((*[choicesSize]byte)(at[i])[:]).groupOf(bucketOf(hash))
		at[i] = unsafe.Add(at[i], choicesSize+int(group)*recordSize)
	}
}

//go:noinline
func evaluate(valueBits int, hashes []keyhash.Hash, at []unsafe.Pointer, values []gpt.Value) bool {
	values = values[:len(at)]
	for i, hash := range hashes[:len(at)] {
		if uint16(loadFunction(at[i], 0)) == overflowIndex {
			return false
		}
		var value gpt.Value
		for bit := valueBits - 1; bit >= 0; bit-- {
			value = value<<1 | apply(loadFunction(at[i], bit), hash.Lo)
		}
		values[i] = value
	}
	return true
}

// loadFunction returns a function's index in bits 0-15 and its array in 16-23.
func loadFunction(record unsafe.Pointer, bit int) uint32 {
	return binary.LittleEndian.Uint32((*[4]byte)(unsafe.Add(record, bit*functionSize))[:])
}

func apply(function uint32, key uint64) gpt.Value {
	return gpt.Value(function >> 16 >> position(key, uint16(function)) & 1)
}
