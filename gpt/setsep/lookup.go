package setsep

import (
	"encoding/binary"
	"runtime"
	"unsafe"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/keyhash"
)

const (
	// These are how many keys pass through a lookup's stages together: in all, and in the portable implementation.
	burstSize, portableBurst = 256, 64

	// A burst gives a key a value of unresolved or more to leave it to Lookup. It does so if the key
	// is in the overflow list, the exact list of the keys that no hash function fits. It also does so while
	// the values differ in width between the segments, the table's ranges of the key hashes.
	unresolved = 1 << 15
)

// Lookup implements [gpt.Table]. A key hashes to a block, and to a bucket in it. The bucket's choice names a group,
// and the group's record has a hash function for each bit of the value.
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
		resolved := d.lookupBurst(hashes[:n], values[:n])
		if undisturbed := t.latch.Any.Unchanged(mark) && !mark.Busy(); !undisturbed || !resolved {
			for i, hash := range hashes[:n] {
				block := d.segments[hash.Part(len(d.segments))].blockOf(hash, len(d.segments))
				if values[i] >= unresolved || t.latch.Stripes[uint8(block)].TouchedSince(mark) {
					values[i] = t.Lookup(hash)
				}
			}
		}
		runtime.KeepAlive(d)
		hashes, values = hashes[n:], values[n:]
	}
}

// lookupBurst is Algorithm 1 of Zhou et al. (2015), for up to burstSize keys. It reports whether it resolved every
// key. The caller must check that no change overlapped it.
func (d *directory) lookupBurst(hashes []keyhash.Hash, values []gpt.Value) (resolved bool) {
	if d.valueBits == 0 {
		for i := range values {
			values[i] = unresolved
		}
		return false
	}
	done, resolved := d.lookupVectors(hashes, values)
	for ; done < len(hashes); done += portableBurst {
		resolved = d.lookupPortable(hashes[done:min(done+portableBurst, len(hashes))], values[done:]) && resolved
	}
	return resolved
}

// lookupPortable is lookupBurst without vector instructions, for up to portableBurst keys.
func (d *directory) lookupPortable(hashes []keyhash.Hash, values []gpt.Value) (resolved bool) {
	var storage [portableBurst]unsafe.Pointer
	addresses := storage[:len(hashes)]
	geometry := shape{valueBits: d.valueBits}

	locateChoices(d.segments, geometry.blockSize(), hashes, addresses)
	prefetch.Lines(addresses)
	locateRecords(geometry.recordSize(), hashes, addresses)
	prefetch.LinesAndEnds(addresses, uintptr(geometry.recordSize()-1))
	return evaluate(d.valueBits, hashes, addresses, values)
}

// The stages are separate functions so that each loop keeps its state in registers.

// locateChoices sets each address to the start of the key's block, where the buckets' choices are.
//
//go:noinline
func locateChoices(segments []segment, blockSize int, hashes []keyhash.Hash, addresses []unsafe.Pointer) {
	for i, hash := range hashes[:len(addresses)] {
		s := &segments[hash.Part(len(segments))]
		addresses[i] = unsafe.Add(unsafe.Pointer(unsafe.SliceData(s.data)), s.blockOf(hash, len(segments))*blockSize)
	}
}

// locateRecords advances each address from the key's block to the record of its group.
//
//go:noinline
func locateRecords(recordSize int, hashes []keyhash.Hash, addresses []unsafe.Pointer) {
	for i, hash := range hashes[:len(addresses)] {
		group := block((*[choicesSize]byte)(addresses[i])[:]).groupOf(bucketOf(hash))
		addresses[i] = unsafe.Add(addresses[i], choicesSize+int(group)*recordSize)
	}
}

// evaluate computes each key's value from the record at its address, and reports whether it resolved every key.
//
//go:noinline
func evaluate(valueBits int, hashes []keyhash.Hash, addresses []unsafe.Pointer, values []gpt.Value) (resolved bool) {
	hashes, values = hashes[:len(addresses)], values[:len(addresses)]
	resolved = true
	lastPair := (valueBits - 1) / 2 * 2 * functionSize
	valueMask := uint32(1)<<valueBits - 1 // an odd width's last pair has a bit too many
	for i, record := range addresses {
		var value uint32
		var pair uint64 // two functions; the pairs are read from the last to the first
		for key, offset := hashes[i].Lo, lastPair; offset >= 0; offset -= 2 * functionSize {
			pair = binary.LittleEndian.Uint64((*[8]byte)(unsafe.Add(record, offset))[:])
			value = value<<2 + 2*applyFunction(uint32(pair>>24), key) + applyFunction(uint32(pair), key)
		}
		values[i] = gpt.Value(value & valueMask)
		if uint16(pair) == overflowIndex {
			values[i], resolved = unresolved, false
		}
	}
	return resolved
}

// applyFunction returns a key's bit under a function, which has its index in bits 0-15 and its array in 16-23.
func applyFunction(function uint32, key uint64) (bit uint32) {
	return function >> 16 >> position(key, uint16(function)) & 1
}
