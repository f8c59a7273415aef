package setsep

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/internal/testbed/testseed"
	"github.com/bricks/bricks/internal/testbed/testsimd"
	"github.com/bricks/bricks/keyhash"
)

var hasher = keyhash.New([]byte("test"))

func hashOf(i int) keyhash.Hash { return hasher.Sum(keyhash.Key{Lo: uint64(i)}) }

// pair is a table and the builders that feed it.
type pair struct {
	testing.TB
	*Table
	builders []*Builder
}

func newPair(t testing.TB, segments int, entries []gpt.Entry) pair {
	table, err := NewTable(segments)
	must(t, err)
	p := pair{TB: t, Table: table}
	for segment := range segments {
		var own []gpt.Entry
		for _, e := range entries {
			if e.Hash.Part(segments) == segment {
				own = append(own, e)
			}
		}
		builder, err := Build(segments, 2, own)
		must(t, err)
		must(t, table.Apply(segment, builder.Flush(nil)))
		p.builders = append(p.builders, builder)
	}
	return p
}

func must(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

func (p pair) set(h keyhash.Hash, v gpt.Value) {
	segment := h.Part(len(p.builders))
	must(p.TB, p.builders[segment].Set(h, v))
	must(p.TB, p.Apply(segment, p.builders[segment].Flush(nil)))
}

func (p pair) delete(h keyhash.Hash) {
	segment := h.Part(len(p.builders))
	p.builders[segment].Delete(h)
	must(p.TB, p.Apply(segment, p.builders[segment].Flush(nil)))
}

// check fails unless the table and its builders hold exactly what want holds.
func (p pair) check(want map[keyhash.Hash]gpt.Value) {
	p.Helper()
	var hashes []keyhash.Hash
	for h := range want {
		hashes = append(hashes, h)
	}
	values := make([]gpt.Value, len(hashes))
	p.LookupBatch(hashes, values)
	for i, h := range hashes {
		if values[i] != want[h] || p.Lookup(h) != want[h] {
			p.Fatalf("key %x: LookupBatch %d, Lookup %d, want %d", h, values[i], p.Lookup(h), want[h])
		}
	}
	count := 0
	for segment, builder := range p.builders {
		count += builder.Len()
		if builder.Digest() != p.Digest(segment) {
			p.Fatalf("segment %d: digests differ", segment)
		}
	}
	if count != len(want) {
		p.Fatalf("builders hold %d keys, want %d", count, len(want))
	}
}

func randomEntries(random *rand.Rand, n int) ([]gpt.Entry, map[keyhash.Hash]gpt.Value) {
	entries, want := make([]gpt.Entry, n), map[keyhash.Hash]gpt.Value{}
	for i := range entries {
		entries[i] = gpt.Entry{Hash: hashOf(i), Value: gpt.Value(random.IntN(4))}
		want[entries[i].Hash] = entries[i].Value
	}
	return entries, want
}

func TestSizeWhenBuiltAndAfterChurn(t *testing.T) {
	const keys = 200_000
	random := testseed.Rand(t)
	entries, want := randomEntries(random, keys)
	p := newPair(t, 1, entries)
	if size := float64(8*p.Bytes()) / keys; size > 3.6 {
		t.Errorf("%.2f bits a key when built", size)
	}
	for i := range keys {
		p.delete(hashOf(i))
		delete(want, hashOf(i))
		if i%2 == 0 {
			want[hashOf(keys+i)] = gpt.Value(random.IntN(4))
			p.set(hashOf(keys+i), want[hashOf(keys+i)])
		}
		if size := float64(8*p.Bytes()) / float64(len(want)); size > 4.25 {
			t.Fatalf("%.2f bits a key at %d keys", size, len(want))
		}
	}
	p.check(want)
}

// crowded returns the i-th of many keys in one bucket. No function can separate more than a few dozen of them.
func crowded(i int) keyhash.Hash { return keyhash.Hash{Hi: 7, Lo: hashOf(i).Lo} }

func TestOverflowTakesWhatCannotBeSolved(t *testing.T) { testsimd.Each(t, fillAndEmptyOverflow) }

func fillAndEmptyOverflow(t *testing.T) {
	p, want := newPair(t, 1, nil), map[keyhash.Hash]gpt.Value{}
	for i := range 60 {
		want[crowded(i)] = gpt.Value(i % 4)
		p.set(crowded(i), gpt.Value(i%4))
		p.check(want)
	}
	if n := len(p.directory.Load().segments[0].overflow); n != 60 {
		t.Fatalf("%d keys in overflow, want 60", n)
	}
	must(t, p.Apply(0, p.builders[0].Image()))
	for i := range 55 {
		delete(want, crowded(i))
		p.delete(crowded(i))
		p.check(want)
	}
	if n := len(p.directory.Load().segments[0].overflow); n != 0 {
		t.Fatalf("%d keys left in overflow", n)
	}
}

func TestEveryKernelFindsTheSameFunction(t *testing.T) {
	testsimd.Each(t, func(t *testing.T) {
		random, unsolvable := testseed.Rand(t), 0
		for round := range 600 {
			var keys [maxGroupSize]uint64
			count := 2 + round%17
			if round%50 == 0 {
				count = maxGroupSize
			}
			for i := range count {
				keys[i] = random.Uint64()
			}
			zeros := max(1, count/2-random.IntN(3))
			want := 0
			for want < overflowIndex && !separates(keys[:zeros], keys[zeros:count], uint16(want)) {
				want++
			}
			if want == overflowIndex {
				unsolvable++
			}
			if got := search(&keys, zeros, count); got != want {
				t.Fatalf("found %d, want %d, for %x split at %d", got, want, keys[:count], zeros)
			}
		}
		if unsolvable == 0 {
			t.Fatal("no search failed, so that path went untested")
		}
	})
}

func TestEveryKernelSearchesUpToTheLastFunction(t *testing.T) {
	testsimd.Each(t, func(t *testing.T) {
		for first := uint64(overflowIndex - 70); first <= overflowIndex+1; first++ {
			// One key stays at position 0. The other leaves it at the index first.
			const g2 = 1 << 13
			keys := [maxGroupSize]uint64{0, g2<<32 | (1<<29 - first*g2)}
			if got, want := search(&keys, 1, 2), min(int(first), overflowIndex); got != want {
				t.Errorf("found %d, want %d", got, want)
			}
		}
	})
}

// Any bytes are a valid segment. Random ones have every function, and bits beyond an odd width's last one.
func TestEveryKernelReadsAnyBytesAlike(t *testing.T) {
	defer simd.Use(simd.InUse())
	random := testseed.Rand(t)
	for valueBits := 1; valueBits <= MaxValueBits; valueBits++ {
		for count := 1; count <= vectorSegments+1; count++ {
			table, err := NewTable(count)
			must(t, err)
			for i := range count {
				table.replace(i, randomSegment(random, valueBits))
			}
			hashes := make([]keyhash.Hash, burstSize)
			for i := range hashes {
				hashes[i] = keyhash.Hash{Hi: random.Uint64(), Lo: random.Uint64()}
			}
			for _, level := range simd.Supported() {
				simd.Use(level)
				compareBurst(t, table, hashes[:1+random.IntN(burstSize)])
			}
		}
	}
}

// randomSegment has overflowIndex in a function of each block. It means overflow only in the first of a record.
func randomSegment(random *rand.Rand, valueBits int) segment {
	s := newSegment(shape{blocks: 1 + random.IntN(9), valueBits: valueBits})
	for i := range s.data {
		s.data[i] = byte(random.Uint32())
	}
	for index := range s.blocks {
		s.block(s.data, index).record(s.shape, uint8(random.IntN(groupsPerBlock))).setFunction(random.IntN(valueBits), overflowIndex, 0)
	}
	return s
}

// compareBurst checks a burst against the records. It also fails if a kernel leaves a key unresolved without cause,
// which Lookup would hide.
func compareBurst(t *testing.T, table *Table, hashes []keyhash.Hash) {
	d, values, wantResolved := table.directory.Load(), make([]gpt.Value, len(hashes)), true
	resolved := d.lookupBurst(hashes, values)
	for i, hash := range hashes {
		s := &d.segments[hash.Part(len(d.segments))]
		b := s.block(s.data, s.blockOf(hash, len(d.segments)))
		r := b.record(s.shape, b.groupOf(bucketOf(hash)))
		wantResolved = wantResolved && !r.overflowed()
		if r.overflowed() != (values[i] >= unresolved) || !r.overflowed() && values[i] != r.value(hash) {
			t.Fatalf(
				"%v, %d segments of %d bits: key %d has %#x, and the record %x",
				simd.InUse(),
				len(d.segments),
				d.valueBits,
				i,
				values[i],
				r,
			)
		}
	}
	if resolved != wantResolved {
		t.Fatalf("%v: resolved is %v", simd.InUse(), resolved)
	}
}

func TestReadersDuringUpdatesAndResizes(t *testing.T) {
	const permanent, transient, updates = 900, 4000, 2_000_000
	random, p := testseed.Rand(t), newPair(t, 2, nil)
	// A key flips between a value and its complement, so half a flip is neither.
	hashes := make([]keyhash.Hash, permanent)
	for i := range hashes {
		hashes[i] = hashOf(i)
		if i < 8 {
			hashes[i] = crowded(i)
		}
		p.set(hashes[i], gpt.Value(i%4))
	}
	var done atomic.Bool
	var readers sync.WaitGroup
	readers.Go(func() {
		values := make([]gpt.Value, permanent)
		for !done.Load() {
			p.LookupBatch(hashes, values)
			for i, value := range values {
				if want := gpt.Value(i % 4); value != want && (i%8 < 4 || value != want^3) {
					t.Errorf("key %d has value %d", i, value)
					return
				}
			}
		}
	})
	resizes := 0
	for i := range updates {
		blocks := p.builders[0].blocks
		key := permanent + random.IntN(transient)
		h := hashOf(key)
		if key < permanent+25 {
			h = crowded(key)
		}
		switch filling := i/25_000%2 == 0; {
		case i%4 == 0:
			key = random.IntN(permanent-4) | 4
			p.set(hashes[key], gpt.Value(key%4^3*random.IntN(2)))
		case filling:
			p.set(h, gpt.Value(key%4))
		default:
			p.delete(h)
		}
		if p.builders[0].blocks != blocks {
			resizes++
		}
	}
	done.Store(true)
	readers.Wait()
	if resizes < 40 {
		t.Fatalf("only %d resizes", resizes)
	}
}

func TestReaderPassesStalledWriter(t *testing.T) {
	entries, want := randomEntries(testseed.Rand(t), 500)
	p := newPair(t, 1, entries)
	live := p.directory.Load().segments[0].data
	copy(p.shadow.Items, live)
	p.latch.Begin(0)
	clear(live) // and the writer goes no further
	values := make([]gpt.Value, 1)
	for h, value := range want {
		p.LookupBatch([]keyhash.Hash{h}, values)
		if values[0] != value {
			t.Fatalf("key %x has value %d, want %d", h, values[0], value)
		}
	}
}

func FuzzApply(f *testing.F) {
	builder, err := Build(1, 2, []gpt.Entry{{Hash: hashOf(0), Value: 1}})
	must(f, err)
	image := builder.Flush(nil)
	f.Add(image)
	for i := range 40 {
		must(f, builder.Set(crowded(i), gpt.Value(i%4)))
		f.Add(builder.Flush(nil))
	}
	f.Fuzz(func(t *testing.T, update []byte) {
		table, err := NewTable(1)
		must(t, err)
		must(t, table.Apply(0, image))
		before := table.Digest(0)
		if table.Apply(0, update) != nil && table.Digest(0) != before {
			t.Fatal("a refused update changed the table")
		}
		values := make([]gpt.Value, 2)
		table.LookupBatch([]keyhash.Hash{hashOf(0), crowded(0)}, values)
		if values[1] != table.Lookup(crowded(0)) {
			t.Fatal("Lookup and LookupBatch differ")
		}
	})
}
