package othello_test

import (
	"testing"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/othello"
	"github.com/bricks/bricks/internal/testbed/testseed"
	"github.com/bricks/bricks/keyhash"
)

func TestAMapAndItsTablesAgreeWithAGoMap(t *testing.T) {
	const keys, valueBits = 20_000, 12
	random, hasher := testseed.Rand(t), keyhash.New([]byte("test"))
	m, want := othello.NewMap[int](), map[keyhash.Hash]int{}
	for _, setPercent := range []int{95, 50, 3} {
		for range 3 * keys {
			hash := hasher.Sum(keyhash.Key{Lo: random.Uint64N(keys)})
			if value, has := want[hash]; has != (m.Find(hash) != nil) || has && *m.Find(hash) != value {
				t.Fatalf("key %x should have %d: %v", hash, value, has)
			}
			if random.IntN(100) < setPercent {
				want[hash] = random.Int()
				check(m.Set(hash, want[hash]))
			} else {
				delete(want, hash)
				m.Delete(hash)
			}
		}
		table, err := othello.Engine{}.NewTable(othello.MapSegments)
		check(err)
		for segment := range othello.MapSegments {
			image, err := m.Image(segment, valueBits, func(_ keyhash.Hash, value int) gpt.Value { return gpt.Value(value) })
			check(err)
			check(table.Apply(segment, image))
		}
		for hash, value := range want {
			if got := table.Lookup(hash); int(got) != value%(1<<valueBits) {
				t.Fatalf("key %x has %d in the table, and %d in the map", hash, got, value)
			}
		}
		if size := 8 * table.Bytes() / len(want); m.Len() != len(want) || setPercent == 95 && size > 33 {
			t.Fatalf("%d keys of %d, at %d bits each", m.Len(), len(want), size)
		}
	}
}

func TestAMapRefusesAnImageThatNoTableWouldTake(t *testing.T) {
	for _, c := range [][2]int{{-1, 1}, {othello.MapSegments, 1}, {0, -1}, {0, 0}, {0, gpt.MaxValueBits + 1}} {
		if _, err := othello.NewMap[int]().Image(c[0], c[1], nil); err == nil {
			t.Errorf("it made segment %d with %d bits", c[0], c[1])
		}
	}
}
