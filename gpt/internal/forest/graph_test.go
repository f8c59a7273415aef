package forest

import (
	"slices"
	"testing"

	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/internal/testbed/testseed"
	"github.com/bricks/bricks/keyhash"
)

func TestTheKernelsAgreeWithThePortableImplementation(t *testing.T) {
	random, had := testseed.Rand(t), simd.InUse()
	defer simd.Use(had)
	type answer struct {
		between [3]int
		cells   []cell
	}
	ask := func(g *graph, p pair, level simd.Level) (a answer) {
		simd.Use(level)
		a.between[0], a.between[1], a.between[2] = g.edgeBetween(p)
		side, count := new(walk).smallerSide(g, p)
		for i := range count {
			a.cells = append(a.cells, cellOf(side.array[i], side.end[i]))
		}
		return a
	}
	cycles := 0
	for round := range 100 {
		var g graph
		for range 2 * maxKeys {
			// With few cells in A, some have many neighbours.
			p := pairOf(cell(random.IntN(cellsA>>(round%2*4))), cell(cellsA+random.IntN(cellsB)))
			got, want := ask(&g, p, had), ask(&g, p, simd.Portable)
			if got.between != want.between || !slices.Equal(got.cells, want.cells) {
				t.Fatalf("at %v of %d edges: got %v, want %v", p, g.count(), got, want)
			}
			if want.cells == nil {
				cycles++
			} else if want.between[0] == noEdge && g.count() < maxKeys {
				g.put(g.count(), keyhash.Hash{}, p)
			}
		}
	}
	if cycles == 0 {
		t.Error("no walk met a cycle, so that went untested")
	}
}
