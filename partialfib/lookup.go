package partialfib

import (
	"math/bits"
	"runtime"
	"sync/atomic"
	"unsafe"

	"github.com/bricks/bricks/internal/prefetch"
	"github.com/bricks/bricks/keyhash"
)

// These are how many keys pass through the stages together.
const burstSize, portableBurst = 256, 64

const cacheLine = 64

// Lookup returns the value of one key, and whether it is there.
func (t *Table[V]) Lookup(hash keyhash.Hash) (V, bool) {
	stripe := &t.latch.Stripes[stripeOf(hash)]
	for {
		var value V
		found := true
		mark := stripe.Mark()
		s := t.current.Load()
		if shadow := &t.shadow.Items[0]; mark.Busy() && shadow.hash == hash {
			value = shadow.value
		} else if slot := s.find(hash); slot >= 0 {
			value = s.entries[slot].value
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

// lookupBurst reads the buckets, prefetches the entries that their tags point
// to, and only then compares keys.
func (s *store[V]) lookupBurst(hashes []keyhash.Hash, values []V, found []bool) {
	var storage [burstSize]unsafe.Pointer
	guesses, entries, entrySize := storage[:len(hashes)], unsafe.Pointer(&s.entries[0]), unsafe.Sizeof(s.entries[0])
	for done := guessVectors(s.buckets, entries, entrySize, hashes, guesses); done < len(hashes); done += portableBurst {
		end := min(done+portableBurst, len(hashes))
		guessPortable(s.buckets, entries, entrySize, hashes[done:end], guesses[done:end])
	}
	if entrySize == cacheLine {
		prefetch.Lines(guesses)
	} else {
		prefetch.Ends(guesses, entrySize-1)
	}
	values, found = values[:len(hashes)], found[:len(hashes)]

	for i, hash := range hashes {
		found[i] = false
		if guess := (*entry[V])(guesses[i]); guess == nil {
			continue
		} else if guess.hash == hash {
			values[i], found[i] = guess.value, true
		} else if slot := s.find(hash); slot >= 0 { // another key has the same tag
			values[i], found[i] = s.entries[slot].value, true
		}
	}
}

// guessPortable points each guess at an entry whose tag matches, or nil.
// Which bucket holds a key is a coin toss, so it is chosen without a branch.
func guessPortable(buckets []atomic.Uint64, entries unsafe.Pointer, entrySize uintptr, hashes []keyhash.Hash, guesses []unsafe.Pointer) {
	var places [2 * portableBurst]unsafe.Pointer
	for i, hash := range hashes {
		first, second := bucketsOf(hash, len(buckets))
		places[2*i], places[2*i+1] = unsafe.Pointer(&buckets[first]), unsafe.Pointer(&buckets[second])
	}
	prefetch.Lines(places[:2*len(hashes)])

	for i, hash := range hashes[:len(guesses)] {
		first, second := bucketsOf(hash, len(buckets))
		inFirst := matches(buckets[first].Load(), tagOf(hash))
		inSecond := matches(buckets[second].Load(), tagOf(hash))
		marked := inFirst>>1 | inSecond
		if marked == 0 {
			continue
		}
		isSecond := bits.TrailingZeros64(marked) & 1
		slot := firstMatch(first^(first^second)&-isSecond, marked)
		guesses[i] = unsafe.Add(entries, uintptr(slot)*entrySize)
	}
}
