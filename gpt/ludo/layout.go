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

// layout is the builder's side of a Ludo table, which Shi and Qian (2020) call the maintenance structure: a cuckoo
// table that holds the keys. The table that nodes read has only a seed and four value fields for each bucket,
// and a locator that says which of its two buckets a key is in. layout implements [mirror.Layout].
//
// A bucket's keys fill its cells in order. Their values are in the source alone, each in the
// field of the bucket that the bucket's seed picks for the key, whatever the key's cell is.
type layout struct {
	geometry
	source  *mirror.Source               // the bits that tables read
	keys    *hugemem.Array[keyhash.Hash] // by cell
	counts  *hugemem.Array[uint8]        // how many keys each bucket has
	locator *forest.Forest               // gives each key's side: 0 for its first bucket, 1 for its second
	search  cuckoo.Search
}

// newLayout writes entries to a zeroed source, and reports whether they fitted. It fills the
// buckets before it makes the locator, so that moving a key costs little.
func newLayout(source *mirror.Source, entries []gpt.Entry) (mirror.Layout, bool) {
	buckets := source.Sizes[1]
	l := &layout{geometry: geometryOf(&source.Shape), source: source}
	l.keys, l.counts = hugemem.New[keyhash.Hash](buckets*cuckoo.CellsPerBucket), hugemem.New[uint8](buckets)

	// First buckets are in the order of blocks, so most keys go in with no cache miss.
	var left []gpt.Entry // the entries that their first buckets could not take
	blocks.Sort(source.Segments, source.Sizes[0], entries).Each(1, func(_ int, entries []gpt.Entry) {
		for _, e := range entries {
			if cell := l.FreeCell(l.bucketsOf(e.Hash)[0]); cell >= 0 && l.fits(cell, e.Hash) {
				l.put(cell, e)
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
	for cell, hash := range l.usedCells {
		sides = append(sides, gpt.Entry{Hash: hash, Value: l.sideOf(cell, hash)})
	}
	var fits bool
	l.locator, fits = forest.Locator.Build(source, sides)
	return l, fits
}

// keysIn returns the keys of a bucket, in the order of their cells.
func (l *layout) keysIn(bucket int) []keyhash.Hash {
	return l.keys.Items[bucket*cuckoo.CellsPerBucket:][:l.counts.Items[bucket]]
}

// usedCells yields every cell that has a key, with that key.
func (l *layout) usedCells(yield func(int, keyhash.Hash) bool) {
	defer runtime.KeepAlive(l)
	for bucket := range l.counts.Items {
		for i, hash := range l.keysIn(bucket) {
			if !yield(bucket*cuckoo.CellsPerBucket+i, hash) {
				return
			}
		}
	}
}

// FreeCell implements [cuckoo.Table].
func (l *layout) FreeCell(bucket int) int {
	if count := int(l.counts.Items[bucket]); count < cuckoo.CellsPerBucket {
		return bucket*cuckoo.CellsPerBucket + count
	}
	return -1
}

// OtherBucket implements [cuckoo.Table].
func (l *layout) OtherBucket(cell int) int {
	buckets := l.bucketsOf(l.keys.Items[cell])
	return buckets[0] + buckets[1] - cell/cuckoo.CellsPerBucket
}

// sideOf returns what the locator must say for a key in this cell: 0 in its first bucket, and 1 in its second.
func (l *layout) sideOf(cell int, hash keyhash.Hash) gpt.Value {
	if cell/cuckoo.CellsPerBucket == l.bucketsOf(hash)[0] {
		return 0
	}
	return 1
}

// find returns the key's cell, or -1.
func (l *layout) find(hash keyhash.Hash) int {
	for _, bucket := range l.bucketsOf(hash) {
		// Free cells are zero, so only the zero hash needs the count, and its cache miss.
		i := slices.Index(l.keys.Items[bucket*cuckoo.CellsPerBucket:][:cuckoo.CellsPerBucket], hash)
		if i >= 0 && (hash != keyhash.Hash{} || i < int(l.counts.Items[bucket])) {
			return bucket*cuckoo.CellsPerBucket + i
		}
	}
	return -1
}

// fieldPos returns the bit position of the field that belongs to the key in a cell.
func (l *layout) fieldPos(cell int) int {
	pos := l.bucketPos(cell / cuckoo.CellsPerBucket)
	return pos + l.offsetOf(l.keys.Items[cell], l.source.Bits.Load(pos))
}

// entryIn returns the key in a cell, with its value.
func (l *layout) entryIn(cell int) gpt.Entry {
	return gpt.Entry{Hash: l.keys.Items[cell], Value: gpt.Value(l.source.Bits.Load(l.fieldPos(cell)) & mirror.LowMask(l.ValueBits))}
}

// fits reports whether some seed would give a bucket's keys different fields, with this key put in one of its cells.
func (l *layout) fits(cell int, hash keyhash.Hash) bool {
	var keys [cuckoo.CellsPerBucket]keyhash.Hash
	count := copy(keys[:], l.keysIn(cell/cuckoo.CellsPerBucket))
	keys[cell%cuckoo.CellsPerBucket] = hash
	return seedsFor(keys[:max(count, cell%cuckoo.CellsPerBucket+1)]) != 0
}

// put replaces the key in a cell, or fills a bucket's first free cell, and writes the bucket's seed and fields anew.
func (l *layout) put(cell int, e gpt.Entry) {
	bucket, bits := cell/cuckoo.CellsPerBucket, l.source.Bits
	pos := l.bucketPos(bucket)
	seed := bits.Load(pos) % (1 << seedBits)
	var contents, fields [cuckoo.CellsPerBucket]uint64 // by cell, and by field
	for i, hash := range l.keysIn(bucket) {
		contents[i] = bits.Load(pos + l.offsetOf(hash, seed))
	}
	contents[cell%cuckoo.CellsPerBucket] = uint64(e.Value) | mirror.Fingerprint(e.Hash, l.FilterBits)<<l.ValueBits
	l.keys.Items[cell] = e.Hash
	l.counts.Items[bucket] = max(l.counts.Items[bucket], uint8(cell%cuckoo.CellsPerBucket+1))

	seed = chooseSeed(seedsFor(l.keysIn(bucket)), seed)
	for i, hash := range l.keysIn(bucket) {
		fields[fieldOf(hash, seed)] = contents[i]
	}
	l.source.Put(pos, seedBits, seed)
	for i, content := range fields {
		l.source.Put(pos+seedBits+i*l.fieldBits, l.fieldBits, content)
	}
}

// findPath returns a cuckoo path that makes room for a new key and leaves every bucket a seed, or nil.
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

// shift moves the keys along a cuckoo path, and puts a new entry in its last cell.
func (l *layout) shift(path []int, e gpt.Entry) {
	for i, from := range path[1:] {
		l.put(path[i], l.entryIn(from))
	}
	l.put(path[len(path)-1], e)
}

// Set implements [mirror.Layout].
func (l *layout) Set(hash keyhash.Hash, value gpt.Value) bool {
	if cell := l.find(hash); cell >= 0 {
		l.source.Put(l.fieldPos(cell), l.ValueBits, uint64(value))
		return true
	}
	path := l.findPath(hash)
	if path == nil {
		return false
	}
	if added := l.locator.Set(hash, l.sideOf(path[len(path)-1], hash)); !added {
		return false
	}
	l.shift(path, gpt.Entry{Hash: hash, Value: value})
	for _, cell := range path[:len(path)-1] {
		moved := l.keys.Items[cell]
		l.locator.Set(moved, l.sideOf(cell, moved)) // cannot fail for a key that the locator has
	}
	return true
}

// Delete implements [mirror.Layout].
func (l *layout) Delete(hash keyhash.Hash) {
	cell := l.find(hash)
	if cell < 0 {
		return
	}
	l.locator.Delete(hash)
	l.source.Flip(l.fieldPos(cell)+l.ValueBits, mirror.LowMask(l.FilterBits)) // so that the filter rejects the key from now on
	keys := l.keysIn(cell / cuckoo.CellsPerBucket)
	l.keys.Items[cell] = keys[len(keys)-1]
	keys[len(keys)-1] = keyhash.Hash{}
	l.counts.Items[cell/cuckoo.CellsPerBucket]--
}

// Prefetch implements [mirror.Layout]. It prefetches the keys of both buckets, and the rest only
// once it knows where a key is: a change of value needs one bucket, and no locator.
func (l *layout) Prefetch(hashes []keyhash.Hash) {
	lines, newKeys := make([]unsafe.Pointer, 0, 4*gpt.Lookahead), make([]keyhash.Hash, 0, gpt.Lookahead)
	for _, hash := range hashes {
		for _, bucket := range l.bucketsOf(hash) {
			lines = append(lines, unsafe.Pointer(&l.keys.Items[bucket*cuckoo.CellsPerBucket]))
		}
	}
	prefetch.Lines(lines)
	lines = lines[:0]
	for _, hash := range hashes {
		if cell := l.find(hash); cell >= 0 {
			lines = append(lines, l.source.Address(l.bucketPos(cell/cuckoo.CellsPerBucket)))
			continue
		}
		for _, bucket := range l.bucketsOf(hash) {
			lines = append(lines, l.source.Address(l.bucketPos(bucket)), unsafe.Pointer(&l.counts.Items[bucket]))
		}
		newKeys = append(newKeys, hash)
	}
	prefetch.Lines(lines)
	l.locator.Prefetch(newKeys)
}

// Len implements [mirror.Layout].
func (l *layout) Len() int { return l.locator.Len() }

// All implements [mirror.Layout].
func (l *layout) All() iter.Seq[gpt.Entry] {
	return func(yield func(gpt.Entry) bool) {
		l.usedCells(func(cell int, _ keyhash.Hash) bool { return yield(l.entryIn(cell)) })
	}
}
