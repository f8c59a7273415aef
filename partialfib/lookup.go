package partialfib

import (
	"math/bits"
	"runtime"
	"sync/atomic"
	"unsafe"

	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/keyhash"
)

// These are how many keys pass through a lookup's stages together: in all, and in the portable implementation.
const burstSize, portableBurst = 256, 32

// Lookup returns the value of one key, and whether it is there. While the writer changes the key, Lookup reads the
// shadow, a copy of its old entry. It tries again if the key's sequence lock, its stripe, moved meanwhile.
func (t *Table[V]) Lookup(hash keyhash.Hash) (V, bool) {
	stripe := &t.latch.Stripes[stripeOf(hash)]
	for {
		var value V
		found := true
		mark := stripe.Mark()
		s := t.current.Load()
		if shadow := &t.shadow.Items[0]; mark.Busy() && shadow.hash == hash {
			value = shadow.value
		} else if e := s.entryOf(hash); e != nil {
			value = e.value
		} else {
			found = false
		}
		runtime.KeepAlive(s)
		if stripe.Unchanged(mark) {
			return value, found
		}
	}
}

// LookupBatch looks up every hash. Both values and found must be at least as
// long as hashes. Where found is false, the value means nothing.
func (t *Table[V]) LookupBatch(hashes []keyhash.Hash, values []V, found []bool) {
	for len(hashes) > 0 {
		n := min(len(hashes), burstSize)
		mark := t.latch.Any.Mark()
		s := t.current.Load()
		s.lookupBurst(hashes[:n], values[:n], found[:n])
		runtime.KeepAlive(s)
		if !t.latch.Any.Unchanged(mark) || mark.Busy() {
			for i, hash := range hashes[:n] {
				if t.latch.Stripes[stripeOf(hash)].TouchedSince(mark) {
					values[i], found[i] = t.Lookup(hash)
				}
			}
		}
		hashes, values, found = hashes[n:], values[n:], found[n:]
	}
}

// lookupBurst looks up at most burstSize keys. It reads the buckets, prefetches the entries that their tags (16 bits
// of each key's hash) point to, and only then compares keys. The caller must check that no change overlapped it.
func (s *store[V]) lookupBurst(hashes []keyhash.Hash, values []V, found []bool) {
	const fewKeys = 32 // Go clears the whole array, which a small burst would notice
	var guesses []unsafe.Pointer
	if len(hashes) <= fewKeys {
		guesses = make([]unsafe.Pointer, fewKeys)
	} else {
		guesses = make([]unsafe.Pointer, burstSize)
	}
	s.guess(hashes, guesses)

	guesses, values, found = guesses[:len(hashes)], values[:len(hashes)], found[:len(hashes)]
	for i, hash := range hashes {
		e := (*entry[V])(guesses[i])
		if e != nil && e.hash != hash { // another key has the same tag
			e = s.entryOf(hash)
		}
		found[i] = e != nil
		if e != nil {
			values[i] = e.value
		}
	}
}

// guess sets guesses[i] to the address of an entry that has the tag of hashes[i], or to nil if there
// is none. It prefetches those entries, and does not read them.
func (s *store[V]) guess(hashes []keyhash.Hash, guesses []unsafe.Pointer) {
	entries, entrySize := unsafe.Pointer(&s.entries[0]), unsafe.Sizeof(s.entries[0])
	for done := guessVectors(s.buckets, entries, entrySize, hashes, guesses); done < len(hashes); done += portableBurst {
		end := min(done+portableBurst, len(hashes))
		guessPortable(s.buckets, entries, entrySize, hashes[done:end], guesses[done:end])
	}
}

// guessPortable is guess without vector instructions, for up to portableBurst keys.
// Which bucket holds a key cannot be predicted, so it is chosen without a branch.
func guessPortable(buckets []atomic.Uint64, entries unsafe.Pointer, entrySize uintptr, hashes []keyhash.Hash, guesses []unsafe.Pointer) {
	const bucketSize = unsafe.Sizeof(buckets[0])
	var storage [portableBurst][2]unsafe.Pointer
	start := unsafe.Pointer(&buckets[0])
	bucketAddresses := storage[:len(hashes)] // the addresses of each key's two buckets
	guesses = guesses[:len(hashes)]
	for i, hash := range hashes {
		first, second := bucketsOf(hash, len(buckets))
		bucketAddresses[i][0], bucketAddresses[i][1] = unsafe.Add(
			start,
			uintptr(first)*bucketSize,
		), unsafe.Add(
			start,
			uintptr(second)*bucketSize,
		)
	}
	prefetch.Lines(unsafe.Slice(&storage[0][0], 2*len(hashes)))

	for i := range hashes {
		addresses, tags := &bucketAddresses[i], uint64(tagOf(hashes[i]))*eachTag
		marked := zeroTags((*atomic.Uint64)(addresses[0]).Load()^tags)>>1 | zeroTags((*atomic.Uint64)(addresses[1]).Load()^tags)
		if marked == 0 {
			guesses[i] = nil
			continue
		}
		bit := uintptr(bits.TrailingZeros64(marked)) // odd for the second bucket
		bucket := (uintptr(addresses[bit&1]) - uintptr(start)) / bucketSize
		guesses[i] = unsafe.Add(entries, (bucket*cellsPerBucket+bit/tagBits)*entrySize)
	}
	prefetch.LinesAndEnds(guesses, entrySize-1)
}
