package gpt_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/engines"
	"github.com/bricks/bricks/gpt/filtable"
	"github.com/bricks/bricks/gpt/ludo"
	"github.com/bricks/bricks/gpt/othello"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/internal/testbed/testseed"
	"github.com/bricks/bricks/keyhash"
)

// subject is an engine, and what its paper promises.
type subject struct {
	gpt.Engine
	widest int // the most bits in a value
	// Its size is fixed bits a key, and perValueBit for each of a value's.
	fixed, perValueBit float64
	passes             float64 // the share of unknown keys that get a value
}

var subjects = []subject{
	{Engine: setsep.Engine{}, widest: setsep.MaxValueBits, fixed: 0.5, perValueBit: 1.5, passes: 1},
	{Engine: othello.Engine{}, widest: gpt.MaxValueBits, fixed: 0, perValueBit: 2.33, passes: 1},
	{Engine: othello.Engine{FilterBits: 1}, widest: gpt.MaxValueBits, fixed: 2.33, perValueBit: 2.33, passes: 0.533 * 0.632},
	{Engine: othello.Engine{FilterBits: 8}, widest: gpt.MaxValueBits, fixed: 8 * 2.33, perValueBit: 2.33, passes: 0.533 * 0.632 / 128},
	{Engine: othello.Engine{FilterBits: 14}, widest: gpt.MaxValueBits, fixed: 14 * 2.33, perValueBit: 2.33, passes: 0.533 * 0.632 / 8192},
	{Engine: ludo.Engine{}, widest: gpt.MaxValueBits, fixed: 3.76, perValueBit: 1.05, passes: 1},
	{Engine: ludo.Engine{FilterBits: 14}, widest: gpt.MaxValueBits, fixed: 3.76 + 14*1.05, perValueBit: 1.05, passes: 1.0 / 16384},
	// The second level has 13%, 3% and 0.05% of the keys, at 128 bits and a tag of 8.
	{
		Engine:      filtable.Engine{FilterBits: 6},
		widest:      gpt.MaxValueBits,
		fixed:       1.05 * (0.87*6 + 0.13*136),
		perValueBit: 1.05,
		passes:      7.6 / 63,
	},
	{Engine: filtable.Engine{}, widest: gpt.MaxValueBits, fixed: 1.05 * (0.97*8 + 0.03*136), perValueBit: 1.05, passes: 7.6 / 255},
	{Engine: filtable.Engine{FilterBits: 14}, widest: gpt.MaxValueBits, fixed: 1.05 * 14, perValueBit: 1.05, passes: 7.6 / 16383},
}

// forEach runs a test for every subject, in parallel.
func forEach(t *testing.T, test func(*testing.T, subject)) {
	for _, s := range subjects {
		t.Run(fmt.Sprintf("%T%v", s.Engine, s.Engine), func(t *testing.T) {
			t.Parallel()
			test(t, s)
		})
	}
}

var hasher = keyhash.New([]byte("test"))

func hashOf(i int) keyhash.Hash { return hasher.Sum(keyhash.Key{Lo: uint64(i)}) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// fixture is a table with its builders, and a Go map that has the same keys.
type fixture struct {
	testing.TB
	gpt.Table
	builders []gpt.Builder
	want     map[keyhash.Hash]gpt.Value
}

// newFixture returns a fixture that holds the keys from 0 to keys-1, with random values.
func newFixture(t testing.TB, engine gpt.Engine, segments, valueBits, keys int, random *rand.Rand) *fixture {
	fx := &fixture{
		TB:       t,
		Table:    must(engine.NewTable(segments)),
		builders: make([]gpt.Builder, segments),
		want:     map[keyhash.Hash]gpt.Value{},
	}
	for i := range keys {
		fx.want[hashOf(i)] = gpt.Value(random.IntN(1 << valueBits))
	}
	for segment := range segments {
		fx.build(engine, segment, valueBits)
	}
	return fx
}

// build gives a segment a new builder of the wanted keys, and applies its image.
func (fx *fixture) build(engine gpt.Engine, segment, valueBits int) {
	var own []gpt.Entry
	for hash, value := range fx.want {
		if hash.Part(len(fx.builders)) == segment {
			own = append(own, gpt.Entry{Hash: hash, Value: value})
		}
	}
	slices.SortFunc(own, func(a, b gpt.Entry) int { return a.Hash.Compare(b.Hash) }) // so that a seed replays
	fx.builders[segment] = must(engine.Build(len(fx.builders), valueBits, own))
	fx.flush(segment)
}

func (fx *fixture) flush(segment int) (update []byte) {
	update = fx.builders[segment].Flush(nil)
	if err := fx.Apply(segment, update); err != nil {
		fx.Fatal(err)
	}
	return update
}

func (fx *fixture) flushAll() {
	for segment := range fx.builders {
		fx.flush(segment)
	}
}

func (fx *fixture) set(hash keyhash.Hash, value gpt.Value) (segment int) {
	segment, fx.want[hash] = hash.Part(len(fx.builders)), value
	if err := fx.builders[segment].Set(hash, value); err != nil {
		fx.Fatal(err)
	}
	return segment
}

func (fx *fixture) delete(hash keyhash.Hash) (segment int) {
	delete(fx.want, hash)
	fx.builders[hash.Part(len(fx.builders))].Delete(hash)
	return hash.Part(len(fx.builders))
}

// lookup returns the values from LookupBatch, and fails unless Lookup gives the same.
func (fx *fixture) lookup(hashes []keyhash.Hash) []gpt.Value {
	values := make([]gpt.Value, len(hashes))
	fx.LookupBatch(hashes, values)
	for i, hash := range hashes {
		if alone := fx.Lookup(hash); alone != values[i] {
			fx.Fatalf("key %x: LookupBatch gives %d, and Lookup %d", hash, values[i], alone)
		}
	}
	return values
}

func (fx *fixture) compareValues() {
	fx.Helper()
	hashes := slices.Collect(maps.Keys(fx.want))
	for i, value := range fx.lookup(hashes) {
		if value != fx.want[hashes[i]] {
			fx.Fatalf("key %x has the value %d, want %d", hashes[i], value, fx.want[hashes[i]])
		}
	}
}

// compare fails unless the table and the builders hold exactly what the map holds.
func (fx *fixture) compare() {
	fx.Helper()
	fx.compareValues()
	count := 0
	for segment, builder := range fx.builders {
		count += builder.Len()
		if builder.Digest() != fx.Digest(segment) {
			fx.Fatalf("segment %d: the digests differ", segment)
		}
	}
	if count != len(fx.want) {
		fx.Fatalf("the builders hold %d keys, want %d", count, len(fx.want))
	}
}

// passing returns the share of the keys from first on that get a value other than Absent.
func (fx *fixture) passing(first, keys int) float64 {
	hashes := make([]keyhash.Hash, keys)
	for i := range hashes {
		hashes[i] = hashOf(first + i)
	}
	return float64(len(slices.DeleteFunc(fx.lookup(hashes), func(v gpt.Value) bool { return v == gpt.Absent }))) / float64(keys)
}

func (fx *fixture) bitsPerKey() float64 { return 8 * float64(fx.Bytes()) / float64(len(fx.want)) }

// More than 16 segments take the portable lookups. TestReleasedResultsStay has every level of SIMD.
func TestAgreesWithAMap(t *testing.T) {
	forEach(t, func(t *testing.T, s subject) {
		random := testseed.Rand(t)
		for _, c := range [][2]int{{1, 1}, {3, 2 + random.IntN(s.widest-2)}, {17, s.widest}} {
			const keys = 9000
			fx := newFixture(t, s.Engine, c[0], c[1], keys/3, random)
			fx.compare()
			for _, setPercent := range []int{95, 50, 3} {
				for range 2 * keys {
					hash := hashOf(random.IntN(keys))
					segment := hash.Part(c[0])
					if random.IntN(20) == 0 {
						fx.builders[segment].Expect([]keyhash.Hash{hash, hashOf(random.IntN(keys))})
					}
					if random.IntN(100) < setPercent {
						fx.set(hash, gpt.Value(random.IntN(1<<c[1])))
					} else {
						fx.delete(hash)
					}
					if random.IntN(3) == 0 {
						fx.flush(segment)
					}
				}
				fx.flushAll()
				fx.compare()
				fx.passing(keys, 1000)
			}
		}
	})
}

func TestSizesAndFiltersAreThePapers(t *testing.T) {
	forEach(t, func(t *testing.T, s subject) {
		const keys, unknownKeys = 100_000, 50_000
		random := testseed.Rand(t)
		fx := newFixture(t, s.Engine, 1, 4, keys, random)
		size := s.fixed + 4*s.perValueBit
		checkFilter := func(who string, first int) {
			t.Helper()
			if passing := fx.passing(first, unknownKeys); passing > 1.05*s.passes+6*math.Sqrt(s.passes/unknownKeys)+2.0/unknownKeys {
				t.Errorf("%.5f of %s get a value, want %.5f", passing, who, s.passes)
			}
		}
		if built := fx.bitsPerKey(); built > 1.05*size {
			t.Errorf("%.2f bits a key when built, want %.2f", built, size)
		}
		checkFilter("unknown keys", -unknownKeys)
		for i := range keys { // down to half the keys, all of them new
			fx.flush(fx.delete(hashOf(i)))
			if i%2 == 0 {
				fx.flush(fx.set(hashOf(keys+i), gpt.Value(random.IntN(16))))
			}
			if fx.bitsPerKey() > 1.5*size {
				t.Fatalf("%.2f bits a key at %d keys", fx.bitsPerKey(), len(fx.want))
			}
		}
		fx.compare()
		checkFilter("deleted keys", keys-unknownKeys)
	})
}

func TestValuesWiden(t *testing.T) {
	forEach(t, func(t *testing.T, s subject) {
		fx := newFixture(t, s.Engine, 4, 2, 5000, testseed.Rand(t))
		fx.flush(fx.set(hashOf(0), 1<<s.widest-1))
		if fx.builders[hashOf(1).Part(4)].Set(hashOf(1), 1<<s.widest) == nil {
			t.Error("it took a value that is too wide")
		}
		fx.flushAll()
		fx.compare()
	})
}

func TestAnImageMayHaveChangesThatWereNotFlushed(t *testing.T) {
	forEach(t, func(t *testing.T, s subject) {
		fx := newFixture(t, s.Engine, 1, 3, 3000, testseed.Rand(t))
		for i := range 40 {
			fx.set(hashOf(i), fx.want[hashOf(i)]^5)
		}
		if err := fx.Apply(0, fx.builders[0].Image()); err != nil {
			t.Fatal(err)
		}
		fx.flush(0)
		fx.compare()
	})
}

func TestADeltaOutOfItsOrderIsRefused(t *testing.T) {
	forEach(t, func(t *testing.T, s subject) {
		fx := newFixture(t, s.Engine, 2, 2, 1000, rand.New(rand.NewPCG(1, 1))) // one pair of builders in 65,536 counts alike
		hash, deltas := hashOf(0), [2][]byte{}
		own, other := hash.Part(2), 1-hash.Part(2)
		for i := range deltas {
			deltas[i] = fx.builders[fx.set(hash, fx.want[hash]^1)].Flush(nil)
		}
		for i, step := range []struct {
			segment, delta int
			fits           bool
		}{{other, 0, false}, {own, 1, false}, {own, 0, true}, {own, 0, false}, {own, 1, true}} {
			if err := fx.Apply(step.segment, deltas[step.delta]); (err == nil) != step.fits {
				t.Fatalf("step %d: %v", i, err)
			}
		}
		fx.compare()
	})
}

func TestAnImageStartsAnotherTable(t *testing.T) {
	forEach(t, func(t *testing.T, s subject) {
		fx := newFixture(t, s.Engine, 1, 3, 3000, testseed.Rand(t))
		for i := range 200 {
			fx.flush(fx.set(hashOf(2900+i), gpt.Value(i%8)))
			if i == 100 {
				fx.Table = must(s.NewTable(1))
				if image := fx.builders[0].Image(); !gpt.IsImage(image) || fx.Apply(0, image) != nil {
					t.Fatal("the image was refused")
				}
			}
		}
		fx.compare()
		if update := fx.builders[0].Flush(nil); update != nil {
			t.Errorf("with no change, there is an update of %d bytes", len(update))
		}
	})
}

func TestBadArgumentsAreRefused(t *testing.T) {
	forEach(t, func(t *testing.T, s subject) {
		for _, c := range [][2]int{{0, 1}, {gpt.MaxSegments + 1, 1}, {1, 0}, {1, s.widest + 1}} {
			if _, err := s.Build(c[0], c[1], nil); err == nil {
				t.Errorf("it built %d segments of %d bits", c[0], c[1])
			}
		}
		if _, err := s.Build(1, 2, []gpt.Entry{{Hash: hashOf(1)}, {Hash: hashOf(2)}, {Hash: hashOf(1)}}); !errors.Is(err, gpt.ErrCrowded) {
			t.Errorf("with a repeated key: %v", err)
		}
		fx := newFixture(t, s.Engine, 1, 2, 100, testseed.Rand(t))
		image := fx.builders[0].Image()
		spoilt := bytes.Clone(image)
		spoilt[len(spoilt)/2] ^= 1
		if fx.Apply(1, image) == nil || fx.Apply(-1, image) == nil || fx.Apply(0, spoilt) == nil ||
			fx.Apply(0, image[:len(image)-1]) == nil {
			t.Error("it took a bad update")
		}
		if must(s.NewTable(2)).Apply(0, image) == nil {
			t.Error("it took the image of a table with other segments")
		}
		fx.compare()
	})
}

// Nobody can choose such keys without the seed. Still, they must cost no other key its value.
func TestKeysThatCrowdOnePlace(t *testing.T) {
	forEach(t, func(t *testing.T, s subject) {
		fx := newFixture(t, s.Engine, 1, 2, 500, testseed.Rand(t))
		for i := range 24 {
			hash := keyhash.Hash{Hi: 7 + uint64(i)<<8, Lo: 7}
			if err := fx.builders[0].Set(hash, gpt.Value(i%4)); err == nil {
				fx.want[hash] = gpt.Value(i % 4)
			} else if !errors.Is(err, gpt.ErrCrowded) {
				t.Fatal(err)
			}
			fx.flush(0)
			fx.compare()
		}
	})
}

// startReader looks keys up until it is stopped. Key i must have the value i%4, or if i%8 is
// 4 or more, perhaps its complement: half a change would give neither.
func startReader(t *testing.T, table gpt.Table, keys int) (stop func()) {
	hashes := make([]keyhash.Hash, keys)
	for i := range hashes {
		hashes[i] = hashOf(i)
	}
	var done atomic.Bool
	var reader sync.WaitGroup
	reader.Go(func() {
		for values := make([]gpt.Value, keys); !done.Load(); {
			table.LookupBatch(hashes, values)
			for i, value := range values {
				if want := gpt.Value(i % 4); value != want && (i%8 < 4 || value != want^3) {
					t.Errorf("key %d has the value %d", i, value)
					return
				}
			}
		}
	})
	return func() {
		done.Store(true)
		reader.Wait()
	}
}

func TestReadersDuringChangesAndResizes(t *testing.T) {
	for _, s := range subjects { // in turn, so that the reader has a core
		const permanent, transient, updates = 900, 3000, 60_000
		random := testseed.Rand(t)
		fx, images := newFixture(t, s.Engine, 1, 2, 0, random), 0
		for i := range permanent {
			fx.flush(fx.set(hashOf(i), gpt.Value(i%4)))
		}
		stop := startReader(t, fx.Table, permanent)
		for i := range updates {
			switch key, filling := permanent+random.IntN(transient), i/10_000%2 == 0; {
			case i%4 == 0:
				key = random.IntN(permanent-4) | 4
				fx.set(hashOf(key), gpt.Value(key%4^3*random.IntN(2)))
			case filling:
				fx.set(hashOf(key), gpt.Value(key%4))
			default:
				fx.delete(hashOf(key))
			}
			if gpt.IsImage(fx.flush(0)) {
				images++
			}
		}
		stop()
		if images < 6 || t.Failed() {
			t.Fatalf("%T%v, after %d resizes", s.Engine, s.Engine, images)
		}
	}
}

func TestEnginesChangeUnderAReader(t *testing.T) {
	const segments, keys = 4, 2000
	random := testseed.Rand(t)
	fx := newFixture(t, setsep.Engine{}, segments, 2, 0, random)
	fx.Table = must(engines.NewTable(segments))
	for i := range keys {
		fx.want[hashOf(i)] = gpt.Value(i % 4)
	}
	buildAll := func(engine gpt.Engine) {
		for segment := range segments {
			fx.build(engine, segment, 2)
		}
	}
	buildAll(setsep.Engine{})
	alone := fx.Bytes()
	defer startReader(t, fx.Table, keys)()
	for range 100 {
		fx.build(subjects[random.IntN(len(subjects))].Engine, random.IntN(segments), 2)
		key := random.IntN(keys-4) | 4
		fx.flush(fx.set(hashOf(key), fx.want[hashOf(key)]^3))
		fx.compare()
	}
	buildAll(setsep.Engine{})
	if fx.Bytes() != alone {
		t.Errorf("it takes %d bytes, and took %d before", fx.Bytes(), alone)
	}
}

func FuzzApply(f *testing.F) {
	var images [][]byte
	for i, s := range subjects {
		builder := must(s.Build(1, 2, []gpt.Entry{{Hash: hashOf(0), Value: 1}}))
		images = append(images, builder.Flush(nil))
		for key := range 5 {
			_ = builder.Set(hashOf(key), 2)
		}
		f.Add(uint8(i), images[i])
		f.Add(uint8(i), builder.Flush(nil))
	}
	f.Fuzz(func(t *testing.T, engine uint8, update []byte) {
		fx := fixture{TB: t, Table: must(engines.NewTable(1))}
		if err := fx.Apply(0, images[int(engine)%len(images)]); err != nil {
			t.Fatal(err)
		}
		if before := fx.Digest(0); fx.Apply(0, update) != nil && fx.Digest(0) != before {
			t.Fatal("a refused update changed the table")
		}
		fx.passing(0, 45)
	})
}
