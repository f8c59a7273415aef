package rowindex

import (
	"slices"
	"testing"

	"github.com/bricks/bricks/internal/testbed/testseed"
)

func TestIndexAgreesWithMap(t *testing.T) {
	random, index, want, count := testseed.Rand(t), New(), map[uint32][]uint32{}, 0
	for step := range 120_000 {
		// Some hashes crowd the last cells, and spill over into the first.
		hash, row := Hash(random.Uint64N(2000)), random.Uint32N(3)
		if random.IntN(50) == 0 {
			hash = ^random.Uint32N(20)
		}
		switch i, filling := slices.Index(want[hash], row), step/30_000%2 == 0; {
		case i < 0 && filling && random.IntN(4) > 0:
			index.Add(hash, row)
			want[hash], count = append(want[hash], row), count+1
		case i >= 0:
			want[hash], count = slices.Delete(want[hash], i, i+1), count-1
			fallthrough
		default:
			index.Remove(hash, row)
		}
		slices.Sort(want[hash])
		if !slices.Equal(slices.Sorted(index.Rows(hash)), want[hash]) || index.Len() != count {
			t.Fatalf("step %d: hash %x has rows %v, not %v", step, hash, slices.Sorted(index.Rows(hash)), want[hash])
		}
	}
	if len(index.memory.Items) != minCells {
		t.Errorf("%d cells are left for %d keys", len(index.memory.Items), count)
	}
}
