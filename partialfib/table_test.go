package partialfib

import (
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"

	"github.com/bricks/bricks/internal/testbed/testseed"
	"github.com/bricks/bricks/internal/testbed/testsimd"
	"github.com/bricks/bricks/keyhash"
)

var hasher = keyhash.New([]byte("test"))

func hashOf(i int) keyhash.Hash { return hasher.Sum(keyhash.Key{Lo: uint64(i)}) }

func mustNew[V any](t *testing.T) *Table[V] {
	table, err := New[V](0)
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func TestRefusesPointers(t *testing.T) {
	if _, err := New[struct{ names [2]string }](0); err == nil {
		t.Fatal("a value with pointers was accepted")
	}
}

func TestReservedRoomIsEnough(t *testing.T) {
	const keys = 10_000
	table := mustNew[int](t)
	table.Set(hashOf(0), 7)
	table.Reserve(keys)
	cells := table.Cells()
	for i := 1; i < keys; i++ {
		table.Prefetch([]keyhash.Hash{hashOf(i)})
		table.Set(hashOf(i), i)
	}
	if first, _ := table.Lookup(hashOf(0)); first != 7 || table.Len() != keys || table.Cells() != cells {
		t.Fatalf("%d keys in %d cells, of %d reserved; the first is %d", table.Len(), table.Cells(), cells, first)
	}
}

func TestAgreesWithMap(t *testing.T) {
	for name, weaken := range map[string]func(keyhash.Hash) keyhash.Hash{
		"good hash": func(h keyhash.Hash) keyhash.Hash { return h },
		"one tag":   func(h keyhash.Hash) keyhash.Hash { return keyhash.Hash{Lo: h.Lo} },
	} {
		t.Run(name, func(t *testing.T) {
			const keys = 20_000
			random, table, want := testseed.Rand(t), mustNew[[3]uint16](t), map[keyhash.Hash][3]uint16{}
			universe := make([]keyhash.Hash, keys)
			for i := range universe {
				universe[i] = weaken(hashOf(i))
			}
			for _, setPercent := range []int{90, 50, 2, 70} {
				for range 3 * keys {
					hash := universe[random.IntN(keys)]
					if _, present := want[hash]; random.IntN(100) < setPercent {
						want[hash] = [3]uint16{uint16(random.Uint32()), 2, 3}
						table.Set(hash, want[hash])
					} else {
						delete(want, hash)
						if deleted := table.Delete(hash); deleted != present {
							t.Fatalf("Delete did not report %v", present)
						}
					}
				}
				for _, hash := range universe {
					value, present := want[hash]
					if one, ok := table.Lookup(hash); ok != present || one != value {
						t.Fatalf("key %x: Lookup gives %v %v, want %v %v", hash, one, ok, value, present)
					}
				}
				testsimd.Each(t, func(t *testing.T) {
					values, found := make([][3]uint16, keys), make([]bool, keys)
					for from, to := 0, 0; from < keys; from = to {
						to = min(from+random.IntN(2*burstSize)>>random.IntN(4), keys)
						table.LookupBatch(universe[from:to], values[from:], found[from:])
					}
					for i, hash := range universe {
						if value, present := want[hash]; found[i] != present || values[i] != value {
							t.Fatalf("key %x: LookupBatch gives %v %v, want %v %v", hash, values[i], found[i], value, present)
						}
					}
				})
				if table.Len() != len(want) || !maps.Equal(maps.Collect(table.All()), want) {
					t.Fatalf("Len or All differ from the map of %d keys", len(want))
				}
				if table.Cells() > max(5*len(want)+5, minBuckets*cellsPerBucket) {
					t.Fatalf("%d cells for %d keys", table.Cells(), len(want))
				}
			}
		})
	}
}

// A guess of the wrong entry costs only time, so TestAgreesWithMap would miss it.
func TestEveryKernelGuessesTheKeysOwnEntry(t *testing.T) {
	const keys = 900 // which fill 88% of the smallest table, so that many are in their second buckets
	table := mustNew[[3]uint16](t)
	hashes := make([]keyhash.Hash, 2*keys) // every other one is absent
	for i := range hashes {
		hashes[i] = keyhash.Hash{Hi: hashOf(i).Hi&^0xffff00 | uint64(2*i)<<8, Lo: hashOf(i).Lo} // no two share a tag
		if i%2 == 0 {
			table.Set(hashes[i], [3]uint16{})
		}
	}
	s := table.current.Load()
	testsimd.Each(t, func(t *testing.T) {
		for size := range burstSize + 1 {
			burst, guesses := hashes[5*size:][:size], make([]unsafe.Pointer, size)
			s.guess(burst, guesses)
			for i, hash := range burst {
				if want := unsafe.Pointer(s.entryOf(hash)); guesses[i] != want {
					t.Fatalf("key %d of %d: guessed %p, want %p", i, size, guesses[i], want)
				}
			}
		}
	})
}

func TestFillsTo93PercentBeforeGrowing(t *testing.T) {
	table, growths := mustNew[uint32](t), 0
	for i := range 300_000 {
		cells := table.Cells()
		table.Set(hashOf(i), 0)
		if table.Cells() != cells {
			growths++
			if i*100 < cells*93 {
				t.Errorf("grew at %d keys in %d cells", i, cells)
			}
		}
	}
	if growths < 10 {
		t.Fatalf("grew only %d times", growths)
	}
}

// stamped is a value that names its key and repeats its version, so that a torn value, or another key's, shows.
type stamped [6]uint32

func stamp(key int, version uint32) stamped {
	return stamped{uint32(key), version, version, version, version, version}
}

func TestReadersDuringUpdatesAndResizes(t *testing.T) { testsimd.Each(t, readDuringUpdatesAndResizes) }

func readDuringUpdatesAndResizes(t *testing.T) {
	const permanent, transient, updates = 800, 6000, 2_000_000
	random, table := testseed.Rand(t), mustNew[stamped](t)
	hashes := make([]keyhash.Hash, permanent)
	for i := range hashes {
		hashes[i] = hashOf(i)
		table.Set(hashes[i], stamp(i, 0))
	}
	var done atomic.Bool
	var readers sync.WaitGroup
	for range 2 {
		readers.Go(func() {
			values, found, seen := make([]stamped, permanent), make([]bool, permanent), make([]uint32, permanent)
			for !done.Load() {
				table.LookupBatch(hashes, values, found)
				single := rand.IntN(permanent)
				values[single], found[single] = table.Lookup(hashes[single])
				for i, value := range values {
					if !found[i] || value != stamp(i, value[1]) || value[1] < seen[i] {
						t.Errorf("key %d: found %v, value %v after version %d", i, found[i], value, seen[i])
						return
					}
					seen[i] = value[1]
				}
			}
		})
	}
	resizes := 0
	for version := range uint32(updates) {
		cells := table.Cells()
		switch filling := version/50_000%2 == 0; {
		case random.IntN(3) == 0:
			key := random.IntN(permanent)
			table.Set(hashes[key], stamp(key, version))
		case filling:
			table.Set(hashOf(permanent+random.IntN(transient)), stamped{})
		default:
			table.Delete(hashOf(permanent + random.IntN(transient)))
		}
		if table.Cells() != cells {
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
	table := mustNew[stamped](t)
	table.Set(hashOf(1), stamp(1, 7))
	s := table.current.Load()
	e := &s.entries[s.find(hashOf(1))]
	table.beginChange(e)
	e.value[3] = 8 // half of an update, and the writer goes no further

	values, found := make([]stamped, 1), make([]bool, 1)
	table.LookupBatch([]keyhash.Hash{hashOf(1)}, values, found)
	if !found[0] || values[0] != stamp(1, 7) {
		t.Fatalf("got %v %v, want the old value", values[0], found[0])
	}
}

// An insert takes no latch, so a reader that is already at the cell may see half of the new entry.
func TestReaderNoticesThatItsCellChangedKeys(t *testing.T) {
	table := mustNew[stamped](t)
	old, wanted := hashOf(1), hashOf(1)
	wanted.Hi ^= 0xffff_ffff_ff00_00ff // all but the tag
	table.Set(old, stamp(1, 7))
	mark, s := table.latch.Any.Mark(), table.current.Load()
	guesses := make([]unsafe.Pointer, 1)
	s.guess([]keyhash.Hash{wanted}, guesses)

	table.Delete(old)
	table.Set(wanted, stamp(2, 8))
	if guesses[0] != unsafe.Pointer(s.entryOf(wanted)) {
		t.Fatal("the new key did not take the cell that the reader guessed")
	}
	if !table.latch.Stripes[stripeOf(wanted)].TouchedSince(mark) {
		t.Error("the reader would trust what it read")
	}
}
