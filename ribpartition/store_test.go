package ribpartition

import (
	"bytes"
	"iter"
	"maps"
	"runtime"
	"slices"
	"testing"

	"github.com/bricks/bricks/internal/testbed/testseed"
	"github.com/bricks/bricks/keyhash"
)

func holdsExactly(records iter.Seq[Record], want map[uint64]Record) bool {
	return maps.EqualFunc(byID(records), want, func(a, b Record) bool { return bytes.Equal(a, b) })
}

func byID(records iter.Seq[Record]) map[uint64]Record {
	all := map[uint64]Record{}
	for record := range records {
		all[record.ID()] = slices.Clone(record)
	}
	return all
}

func TestTheStoreAgreesWithAMap(t *testing.T) {
	random, want := testseed.Rand(t), map[uint64]Record{}
	s := newStore(func(key keyhash.Hash) bool { return key.Hi%4 > 0 })
	// Each record has its own keys, but many agree in the part that the index keeps.
	key := func(id, i uint64) keyhash.Hash { return keyhash.Hash{Hi: id*4 + i, Lo: keyOf(int(id%700 + i)).Lo} }
	earlier, wantedEarlier := s.all(), maps.Clone(want)
	for step := range 20_000 {
		id, size := random.Uint64N(2000), random.IntN(300)
		if random.IntN(10) == 0 {
			size = MaxRecordSize - 100
		}
		if delete(want, id); random.IntN(4) > step/5000%2*2 {
			keys := []keyhash.Hash{key(id, random.Uint64N(2)), key(id, 2+random.Uint64N(2))}
			want[id], _ = NewRecord(id, 0, keys, bytes.Repeat([]byte{byte(step)}, size))
		}
		s.set(id, want[id])

		id = random.Uint64N(2000)
		if probe := key(id, 1+random.Uint64N(3)); !bytes.Equal(s.get(id), want[id]) || s.withKey(probe).has(probe) != want[id].has(probe) {
			t.Fatalf("step %d: record %d, or the owner of its key, differs", step, id)
		}
		if step%1000 > 0 {
			continue
		}
		runtime.GC() // which releases the chunks that nobody holds
		if !holdsExactly(s.all(), want) || !holdsExactly(earlier, wantedEarlier) || s.len() != len(want) {
			t.Fatalf("step %d: the records differ, or those of an earlier moment have changed", step)
		}
		earlier, wantedEarlier = s.all(), maps.Clone(want)
		held := 0
		for _, c := range s.chunks {
			held += len(c.pack)
		}
		if float64(held-chunkSize)*leastUse > float64(s.bytes+sizeSize*s.len()) {
			t.Fatalf("step %d: chunks hold %d bytes for records of %d", step, held, s.bytes)
		}
	}
}

func FuzzPack(f *testing.F) {
	record := put(1, 10, 0, 1, 2).Record
	f.Add(appendMove(appendRemoval(appendItem(nil, record), record), record))
	f.Fuzz(func(t *testing.T, pack []byte) {
		items, err := unpack(nil, pack, isChange)
		var again []byte
		for _, item := range items {
			again = appendItem(again, item)
		}
		if err == nil && !bytes.Equal(again, pack) {
			t.Fatalf("%x came back as %x", pack, again)
		}
	})
}
