package recordstore

import (
	"bytes"
	"encoding/binary"
	"iter"
	"maps"
	"runtime"
	"slices"
	"testing"

	"github.com/bricks/bricks/internal/testbed/testseed"
	"github.com/bricks/bricks/keyhash"
)

func holdsExactly(records iter.Seq[[]byte], want map[uint64][]byte) bool {
	return maps.EqualFunc(byID(records), want, bytes.Equal)
}

func byID(records iter.Seq[[]byte]) map[uint64][]byte {
	all := map[uint64][]byte{}
	for record := range records {
		all[ID(record)] = slices.Clone(record)
	}
	return all
}

func TestTheStoreAgreesWithAMap(t *testing.T) {
	random, want := testseed.Rand(t), map[uint64][]byte{}
	s := New[[]byte](func(key keyhash.Hash) bool { return key.Hi%4 > 0 })
	// Each record has its own keys, but many agree in the part that the index keeps.
	key := func(id, i uint64) keyhash.Hash { return keyhash.Hash{Hi: id*4 + i, Lo: keyOf(int(id%700 + i)).Lo} }
	earlier, wantedEarlier := s.All(), maps.Clone(want)
	for step := range 20_000 {
		id, size := random.Uint64N(2000), random.IntN(300)
		if random.IntN(10) == 0 {
			size = 32<<10 - 100
		}
		delete(want, id)
		if random.IntN(4) > step/5000%2*2 {
			keys := []keyhash.Hash{key(id, random.Uint64N(2)), key(id, 2+random.Uint64N(2))}
			want[id] = newRecord(id, keys, bytes.Repeat([]byte{byte(step)}, size))
		}
		s.Set(id, want[id])

		id = random.Uint64N(2000)
		if probe := key(
			id,
			1+random.Uint64N(3),
		); !bytes.Equal(s.Get(id), want[id]) ||
			hasKey(s.WithKey(probe), probe) != hasKey(want[id], probe) {
			t.Fatalf("step %d: record %d, or the owner of its key, differs", step, id)
		}
		if step%1000 > 0 {
			continue
		}
		runtime.GC() // which releases the chunks that nobody holds
		if !holdsExactly(s.All(), want) || !holdsExactly(earlier, wantedEarlier) || s.Len() != len(want) {
			t.Fatalf("step %d: the records differ, or those of an earlier moment have changed", step)
		}
		earlier, wantedEarlier = s.All(), maps.Clone(want)
		held := 0
		for _, c := range s.chunks {
			held += len(c.pack)
		}
		if float64(held-chunkSize)*minChunkUse > float64(s.bytes+lengthSize*s.Len()) {
			t.Fatalf("step %d: chunks hold %d bytes for records of %d", step, held, s.bytes)
		}
	}
}

var testHasher = keyhash.New([]byte("test"))

func keyOf(i int) keyhash.Hash { return testHasher.Sum(keyhash.Key{Lo: uint64(i)}) }

func newRecord(id uint64, keys []keyhash.Hash, body []byte) []byte {
	record := make([]byte, HeaderSize)
	binary.BigEndian.PutUint64(record, id)
	record[KeyCountOffset] = byte(len(keys))
	for _, key := range keys {
		record = key.Append(record)
	}
	return append(record, body...)
}

func TestLookupsAndPrefetchesDoNotAllocate(t *testing.T) {
	s, key := New[[]byte](func(keyhash.Hash) bool { return true }), keyOf(1)
	record := newRecord(1, []keyhash.Hash{key}, nil)
	allocations := testing.AllocsPerRun(100, func() {
		s.Prefetch(record)
		s.Set(1, record)
		s.WithKey(key)
	})
	if allocations > 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestPacksCarryTheWantedRecordsInOrder(t *testing.T) {
	var records, want, got [][]byte
	even := func(record []byte) bool { return ID(record)%2 == 0 }
	for id := range uint64(500) {
		records = append(records, newRecord(id, nil, make([]byte, 1000)))
		if even(records[id]) {
			want = append(want, records[id])
		}
	}
	for pack := range Packs(slices.Values(records), even) {
		var ok bool
		got, ok = Unpack(got, slices.Clone(pack), even)
		if !ok || len(pack) > packSize+lengthSize+len(records[0]) {
			t.Fatalf("a pack of %d bytes is malformed or too large", len(pack))
		}
		if _, ok := Unpack(nil, pack[:len(pack)-1], even); ok {
			t.Fatal("a pack that was cut short was accepted")
		}
	}
	if !slices.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("got %d records that differ from the %d wanted", len(got), len(want))
	}
}
