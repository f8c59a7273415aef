package ludo

import (
	"iter"
	"runtime"
	"slices"
	"unsafe"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/internal/blocks"
	"github.com/bricks/bricks/gpt/internal/forest"
	"github.com/bricks/bricks/gpt/internal/mirror"
	"github.com/bricks/bricks/internal/base/cuckoo"
	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/keyhash"
)

// layout is the paper's maintenance structure. It implements [mirror.Layout].
//
// A bucket's keys fill its places in order, whatever their slots are. Their values are in the source alone.
type layout struct {
	geometry
	source  *mirror.Source
	keys    *hugemem.Array[keyhash.Hash] // by place
	counts  *hugemem.Array[uint8]        // by bucket
	locator *forest.Forest
	search  cuckoo.Search
}

// lay fills the buckets before it makes the locator, so that moving a key costs little.
func lay(source *mirror.Source, entries []gpt.Entry) (mirror.Layout, bool) {
	buckets := source.Sizes[1]
	l := &layout{geometry: geometryOf(&source.Shape), source: source}
	l.keys, l.counts = hugemem.New[keyhash.Hash](buckets*cuckoo.Slots), hugemem.New[uint8](buckets)

	// First buckets are in the order of blocks, so most keys go in with no cache miss.
	var left []gpt.Entry
	blocks.Sort(source.Segments, source.Sizes[0], entries).Each(1, func(_ int, entries []gpt.Entry) {
		for _, e := range entries {
			if place := l.FreeSlot(l.bucketsOf(e.Hash)[0]); place >= 0 && l.fits(place, e.Hash) {
				l.put(place, e)
			} else {
				left = append(left, e)
			}
		}
	})
	for _, e := range left {
		path := l.findPath(e.Hash)
		if path == nil {
			return nil, false
		}
		l.shift(path, e)
	}

	sides := make([]gpt.Entry, 0, len(entries))
	for place, hash := range l.places {
		sides = append(sides, gpt.Entry{Hash: hash, Value: l.sideOf(place, hash)})
	}
	var fits bool
	l.locator, fits = forest.Locator.Lay(source, sides)
	return l, fits
}

func (l *layout) keysIn(bucket int) []keyhash.Hash {
	return l.keys.Items[bucket*cuckoo.Slots:][:l.counts.Items[bucket]]
}

func (l *layout) places(yield func(int, keyhash.Hash) bool) {
	defer runtime.KeepAlive(l)
	for bucket := range l.counts.Items {
		for i, hash := range l.keysIn(bucket) {
			if !yield(bucket*cuckoo.Slots+i, hash) {
				return
			}
		}
	}
}

// FreeSlot implements [cuckoo.Table], to which a place is a slot.
func (l *layout) FreeSlot(bucket int) int {
	if count := int(l.counts.Items[bucket]); count < cuckoo.Slots {
		return bucket*cuckoo.Slots + count
	}
	return -1
}

// Other implements [cuckoo.Table].
func (l *layout) Other(place int) int {
	buckets := l.bucketsOf(l.keys.Items[place])
	return buckets[0] + buckets[1] - place/cuckoo.Slots
}

func (l *layout) sideOf(place int, hash keyhash.Hash) gpt.Value {
	if place/cuckoo.Slots == l.bucketsOf(hash)[0] {
		return 0
	}
	return 1
}

// find returns the key's place, or -1.
func (l *layout) find(hash keyhash.Hash) int {
	for _, bucket := range l.bucketsOf(hash) {
		// Free places are zero, so only that key needs the count, and its cache miss.
		i := slices.Index(l.keys.Items[bucket*cuckoo.Slots:][:cuckoo.Slots], hash)
		if i >= 0 && (hash != keyhash.Hash{} || i < int(l.counts.Items[bucket])) {
			return bucket*cuckoo.Slots + i
		}
	}
	return -1
}

// slotAt is the position of the slot of the key in a place.
func (l *layout) slotAt(place int) int {
	at := l.bucketAt(place / cuckoo.Slots)
	return at + l.offsetOf(l.keys.Items[place], l.source.Bits.Load(at))
}

func (l *layout) entryIn(place int) gpt.Entry {
	return gpt.Entry{Hash: l.keys.Items[place], Value: gpt.Value(l.source.Bits.Load(l.slotAt(place)) & mirror.Ones(l.ValueBits))}
}

// fits reports whether a bucket would have a seed, were a key put in one of its places.
func (l *layout) fits(place int, hash keyhash.Hash) bool {
	var keys [cuckoo.Slots]keyhash.Hash
	count := copy(keys[:], l.keysIn(place/cuckoo.Slots))
	keys[place%cuckoo.Slots] = hash
	return seedsFor(keys[:max(count, place%cuckoo.Slots+1)]) != 0
}

// put replaces the key in a place, or fills the first free one, and writes the bucket anew.
func (l *layout) put(place int, e gpt.Entry) {
	bucket, bits := place/cuckoo.Slots, l.source.Bits
	at := l.bucketAt(bucket)
	seed := bits.Load(at) % (1 << seedBits)
	var contents, slots [cuckoo.Slots]uint64
	for i, hash := range l.keysIn(bucket) {
		contents[i] = bits.Load(at + l.offsetOf(hash, seed))
	}
	contents[place%cuckoo.Slots] = uint64(e.Value) | mirror.Fingerprint(e.Hash, l.FilterBits)<<l.ValueBits
	l.keys.Items[place], l.counts.Items[bucket] = e.Hash, max(l.counts.Items[bucket], uint8(place%cuckoo.Slots+1))

	seed = chooseSeed(seedsFor(l.keysIn(bucket)), seed)
	for i, hash := range l.keysIn(bucket) {
		slots[slotOf(hash, seed)] = contents[i]
	}
	l.source.Put(at, seedBits, seed)
	for i, content := range slots {
		l.source.Put(at+seedBits+i*l.slotBits, l.slotBits, content)
	}
}

func (l *layout) findPath(hash keyhash.Hash) []int {
	buckets := l.bucketsOf(hash)
	return l.search.Find(l, buckets[0], buckets[1], func(path []int) bool {
		for i, from := range path[1:] {
			if !l.fits(path[i], l.keys.Items[from]) {
				return false
			}
		}
		return l.fits(path[len(path)-1], hash)
	})
}

// shift moves the keys along a path, and puts a new one at its end.
func (l *layout) shift(path []int, e gpt.Entry) {
	for i, from := range path[1:] {
		l.put(path[i], l.entryIn(from))
	}
	l.put(path[len(path)-1], e)
}

func (l *layout) Set(hash keyhash.Hash, value gpt.Value) bool {
	if place := l.find(hash); place >= 0 {
		l.source.Put(l.slotAt(place), l.ValueBits, uint64(value))
		return true
	}
	path := l.findPath(hash)
	if path == nil || !l.locator.Set(hash, l.sideOf(path[len(path)-1], hash)) {
		return false
	}
	l.shift(path, gpt.Entry{Hash: hash, Value: value})
	for _, place := range path[:len(path)-1] {
		moved := l.keys.Items[place]
		l.locator.Set(moved, l.sideOf(place, moved)) // which always has room for a key that it knows
	}
	return true
}

func (l *layout) Delete(hash keyhash.Hash) {
	place := l.find(hash)
	if place < 0 {
		return
	}
	l.locator.Delete(hash)
	l.source.Flip(l.slotAt(place)+l.ValueBits, mirror.Ones(l.FilterBits)) // so that it is a stranger from now on
	keys := l.keysIn(place / cuckoo.Slots)
	l.keys.Items[place] = keys[len(keys)-1]
	keys[len(keys)-1] = keyhash.Hash{}
	l.counts.Items[place/cuckoo.Slots]--
}

// Expect readies the rest only once it knows where a key is. A change of value needs no locator.
func (l *layout) Expect(hashes []keyhash.Hash) {
	lines, strangers := make([]unsafe.Pointer, 0, 4*gpt.Lookahead), make([]keyhash.Hash, 0, gpt.Lookahead)
	for _, hash := range hashes {
		for _, bucket := range l.bucketsOf(hash) {
			lines = append(lines, unsafe.Pointer(&l.keys.Items[bucket*cuckoo.Slots]))
		}
	}
	prefetch.Lines(lines)
	lines = lines[:0]
	for _, hash := range hashes {
		if place := l.find(hash); place >= 0 {
			lines = append(lines, l.source.Address(l.bucketAt(place/cuckoo.Slots)))
			continue
		}
		for _, bucket := range l.bucketsOf(hash) {
			lines = append(lines, l.source.Address(l.bucketAt(bucket)), unsafe.Pointer(&l.counts.Items[bucket]))
		}
		strangers = append(strangers, hash)
	}
	prefetch.Lines(lines)
	l.locator.Expect(strangers)
}

func (l *layout) Len() int { return l.locator.Len() }

func (l *layout) All() iter.Seq[gpt.Entry] {
	return func(yield func(gpt.Entry) bool) {
		l.places(func(place int, _ keyhash.Hash) bool { return yield(l.entryIn(place)) })
	}
}
