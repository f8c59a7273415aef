package mirror

import (
	"testing"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/testbed/testseed"
	"github.com/bricks/bricks/keyhash"
)

// array is the simplest engine: a key is the position of its value.
type array struct {
	Layout
	source *Source
}

func (a array) Len() int { return 0 }

func (a array) Set(hash keyhash.Hash, value gpt.Value) bool {
	a.source.Put(int(hash.Lo), gpt.MaxValueBits, uint64(value))
	return true
}

var arrayFormat = &Format{
	Name:      "array",
	Sizes:     func(int, int) [2]int { return [2]int{1, 1} },
	Bits:      func(Shape) int { return 1000 },
	NewLayout: func(source *Source, _ []gpt.Entry) (Layout, bool) { return array{source: source}, true },
	Lookup: func(v View, h keyhash.Hash) gpt.Value {
		return gpt.Value(v.Load(int(h.Lo)) & LowMask(gpt.MaxValueBits))
	},
	LookupBurst: func(*Directory, []keyhash.Hash, []gpt.Value) {},
}

// newArray returns the builder of the first of two segments.
func newArray(t *testing.T) (gpt.Builder, *Table) {
	builder, _ := arrayFormat.Build(2, gpt.MaxValueBits, 0, nil)
	table, _ := arrayFormat.NewTable(2)
	if err := table.Apply(0, builder.Flush(nil)); err != nil {
		t.Fatal(err)
	}
	return builder, table.(*Table)
}

func TestReadersPassAStalledWriter(t *testing.T) {
	random := testseed.Rand(t)
	builder, table := newArray(t)
	lookupAll := func() (values [900]gpt.Value) {
		var hashes [900]keyhash.Hash
		for pos := range hashes {
			hashes[pos].Lo = uint64(pos)
		}
		table.sequence.Advance() // the shadow still has what the last change overwrote
		defer table.sequence.Advance()
		table.LookupBatch(hashes[:], values[:])
		for _, hash := range hashes {
			hash.Hi = 1 << 63
			if table.Lookup(hash) != 0 {
				t.Fatalf("the other segment shows the change at %d", hash.Lo)
			}
		}
		return values
	}
	for range 100 {
		var before [900]gpt.Value
		for pos := range before {
			before[pos] = table.Lookup(keyhash.Hash{Lo: uint64(pos)})
		}
		pos := random.IntN(900)
		_ = builder.Set(keyhash.Hash{Lo: uint64(pos)}, before[pos]^gpt.Value(1+random.IntN(1<<gpt.MaxValueBits-1)))
		if err := table.Apply(0, builder.Flush(nil)); err != nil || lookupAll() != before {
			t.Fatalf("readers saw the change at %d; %v", pos, err)
		}
	}
}

func TestChangesThatNobodyFlushesTakeNoMoreThanAnImage(t *testing.T) {
	builder, table := newArray(t)
	for i := range 2 * maxFlips {
		_ = builder.Set(keyhash.Hash{}, gpt.Value(i))
	}
	if update := builder.Flush(nil); !gpt.IsImage(update) || table.Apply(0, update) != nil || table.Digest(0) != builder.Digest() {
		t.Errorf("an update of %d bytes", len(update))
	}
}
