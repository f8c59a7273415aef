package forest

import (
	"bytes"
	"iter"
	"unsafe"

	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/keyhash"
)

// maxKeys is 8 standard deviations above a block's mean. Hardly any seed would part more.
const maxKeys = 220

// graph is a block's keys, and the ends of their edges. A cell's edges are found by scanning
// a few cache lines, which costs less than a miss for each would. The size is one line short of a
// page, or all graphs would compete for the same few places in the cache.
type graph struct {
	// ends has each edge's cell in A, and then in B, counted from 1. Free places have 0.
	ends   [2][256]uint8
	hashes [maxKeys]keyhash.Hash
}

// noEdge is no index of one.
const noEdge = maxKeys

// scanned is how many places the vector kernels read. They serve the graphs that need no more: nearly all.
const scanned = 192

func (g *graph) count() int { return bytes.IndexByte(g.ends[0][:], 0) }

// appendLines adds what a scan will read.
func (g *graph) appendLines(lines []unsafe.Pointer) []unsafe.Pointer {
	a, b := unsafe.Pointer(g), unsafe.Add(unsafe.Pointer(g), unsafe.Sizeof(g.ends[0])) // a field's address would read g
	return append(lines, a, unsafe.Add(a, 64), unsafe.Add(a, 128), b, unsafe.Add(b, 64), unsafe.Add(b, 128))
}

// pair is a key's two cells, as a graph has them. An array would not stay in registers.
type pair struct{ a, b uint8 }

func pairOf(a, b cell) pair { return pair{uint8(a + 1), uint8(b - cellsA + 1)} }

func (p pair) in(array uint8) uint8 { return p.a ^ (p.a^p.b)*array }

func cellOf(array, end uint8) cell { return cell(array)*cellsA + cell(end) - 1 }

func (g *graph) pairOf(edge int) pair { return pair{g.ends[0][uint8(edge)], g.ends[1][uint8(edge)]} }

func (g *graph) put(edge int, hash keyhash.Hash, p pair) {
	g.hashes[edge], g.ends[0][edge], g.ends[1][edge] = hash, p.a, p.b
}

// remove gives the edge's index to the last one.
func (g *graph) remove(edge int) {
	last := g.count() - 1
	g.put(edge, g.hashes[last], g.pairOf(last))
	g.ends[0][last], g.ends[1][last] = 0, 0
}

// at yields the edges of a cell.
func (g *graph) at(array int, end uint8) iter.Seq[int] {
	return func(yield func(int) bool) {
		for edge := -1; ; {
			i := bytes.IndexByte(g.ends[array][edge+1:], end)
			if edge += i + 1; i < 0 || !yield(edge) {
				return
			}
		}
	}
}

func (g *graph) takesVectors() bool { return simd.HasVBMI2() && g.ends[0][scanned-1] == 0 }

// between returns the edge that joins two cells, or noEdge: two would be a cycle. It also
// counts the other edges of each.
func (g *graph) between(p pair) (edge, othersAtA, othersAtB int) {
	if g.takesVectors() {
		edge, othersAtA, othersAtB = betweenAVX512(&g.ends, p.a, p.b)
		return min(edge, noEdge), othersAtA, othersAtB
	}
	edge, othersAtB = noEdge, bytes.Count(g.ends[1][:], []byte{p.b})
	for atA := range g.at(0, p.a) {
		if g.ends[1][atA] == p.b {
			edge, othersAtB = atA, othersAtB-1
		} else {
			othersAtA++
		}
	}
	return edge, othersAtA, othersAtB
}

// queue lists the cells on one side of an edge, each with the one that led to it. walkAVX512 writes 8 at a time.
type queue struct{ array, end, from [maxKeys + 2 + 8]uint8 }

// walk has a queue for each side.
type walk [2]queue

// smallerSide counts the cells that can be reached from p's in A, or from its cell in B, whichever
// are fewer, without taking an edge between the two. It returns 0 if another path joins them.
// The sides take turns, so the cost does not depend on the larger.
func (w *walk) smallerSide(g *graph, p pair) (*queue, int) {
	w[0].array[0], w[0].end[0], w[0].from[0] = 0, p.a, p.b
	w[1].array[0], w[1].end[0], w[1].from[0] = 1, p.b, p.a
	if g.takesVectors() {
		if side, count := walkAVX512(&g.ends, &w[0].array[0]); count >= 0 {
			return &w[side], count
		}
	}
	lengths := [2]int{1, 1}
	for turn := 0; ; turn++ {
		side, done := turn%2, turn/2
		q, length := &w[side], lengths[side]
		array, end := q.array[done], q.end[done]
		if int(array) != side && end == p.in(array) {
			return q, 0
		}
		for edge := range g.at(int(array), end) {
			if neighbour := g.ends[1-array][edge]; neighbour != q.from[done] {
				q.array[length], q.end[length], q.from[length] = 1-array, neighbour, end
				length++
			}
		}
		if lengths[side] = length; length == done+1 {
			return q, length
		}
	}
}
