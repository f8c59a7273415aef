package forest

import (
	"bytes"
	"iter"
	"unsafe"

	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/keyhash"
)

// maxKeys is the most keys in one graph, 8 standard deviations above the mean. With more, hardly any hash function
// would avoid a cycle.
const maxKeys = 220

// graph holds the keys of a block, a small part of an Othello hash table, in which a key's value is the XOR
// of two cells. Each key is an edge between its cell in array A and its cell in array B, and
// an edge's index is its place in the arrays below. A cell's edges are found by scanning a few cache
// lines, which costs less than a miss for each would. The size is one line short of a
// page, or all graphs would compete for the same few places in the cache.
type graph struct {
	// ends has each edge's cell in A, and then in B, counted from 1. The edges come first, and the free places have 0.
	ends   [2][256]uint8
	hashes [maxKeys]keyhash.Hash // each edge's key
}

// noEdge stands for a missing edge. It is above every edge's index.
const noEdge = maxKeys

// kernelEdges is how many places of ends the vector kernels read. They serve the graphs with fewer edges, which is nearly all.
const kernelEdges = 192

// count returns the number of edges.
func (g *graph) count() int { return bytes.IndexByte(g.ends[0][:], 0) }

// appendLines appends the addresses of the cache lines that a scan for edges will read.
func (g *graph) appendLines(lines []unsafe.Pointer) []unsafe.Pointer {
	a, b := unsafe.Pointer(g), unsafe.Add(unsafe.Pointer(g), unsafe.Sizeof(g.ends[0])) // a field's address would read g
	return append(lines, a, unsafe.Add(a, 64), unsafe.Add(a, 128), b, unsafe.Add(b, 64), unsafe.Add(b, 128))
}

// pair is an edge's two ends: its cells in A and in B, each counted from 1. An array would not stay in registers.
type pair struct{ a, b uint8 }

// pairOf converts two cells of a block to the ends of an edge.
func pairOf(a, b cell) pair { return pair{uint8(a + 1), uint8(b - cellsA + 1)} }

// endIn returns the end in array 0 (A) or 1 (B), without a branch.
func (p pair) endIn(array uint8) uint8 { return p.a ^ (p.a^p.b)*array }

// cellOf converts an end in array 0 (A) or 1 (B) back to a cell of the block.
func cellOf(array, end uint8) cell { return cell(array)*cellsA + cell(end) - 1 }

// pairOf returns the ends of an edge.
func (g *graph) pairOf(edge int) pair { return pair{g.ends[0][uint8(edge)], g.ends[1][uint8(edge)]} }

// put stores a key and its ends as the edge with this index.
func (g *graph) put(edge int, hash keyhash.Hash, p pair) {
	g.hashes[edge], g.ends[0][edge], g.ends[1][edge] = hash, p.a, p.b
}

// remove deletes an edge. The last edge takes its index.
func (g *graph) remove(edge int) {
	last := g.count() - 1
	g.put(edge, g.hashes[last], g.pairOf(last))
	g.ends[0][last], g.ends[1][last] = 0, 0
}

// edgesAt yields the edges that have this end in array 0 (A) or 1 (B).
func (g *graph) edgesAt(array int, end uint8) iter.Seq[int] {
	return func(yield func(int) bool) {
		for edge := -1; ; {
			i := bytes.IndexByte(g.ends[array][edge+1:], end)
			edge += i + 1
			if i < 0 || !yield(edge) {
				return
			}
		}
	}
}

// canUseKernels reports whether this CPU has the vector kernels, and the graph is small enough for them.
func (g *graph) canUseKernels() bool { return simd.HasVBMI2() && g.ends[0][kernelEdges-1] == 0 }

// edgeBetween returns the edge that joins two cells, or noEdge. There is at most one, since two
// would be a cycle. It also counts the other edges at each cell.
func (g *graph) edgeBetween(p pair) (edge, othersAtA, othersAtB int) {
	if g.canUseKernels() {
		edge, othersAtA, othersAtB = betweenAVX512(&g.ends, p.a, p.b)
		return min(edge, noEdge), othersAtA, othersAtB
	}
	edge, othersAtB = noEdge, bytes.Count(g.ends[1][:], []byte{p.b})
	for atA := range g.edgesAt(0, p.a) {
		if g.ends[1][atA] == p.b {
			edge, othersAtB = atA, othersAtB-1
		} else {
			othersAtA++
		}
	}
	return edge, othersAtA, othersAtB
}

// queue lists the cells found so far on one side of an edge. It has 8 spare places, since walkAVX512 writes 8 at a time.
type queue struct {
	array [maxKeys + 2 + 8]uint8 // each cell's array: 0 for A, 1 for B
	end   [maxKeys + 2 + 8]uint8 // its number in that array
	from  [maxKeys + 2 + 8]uint8 // the number of the cell that led to it, in the other array
}

// walk is a breadth-first search from both ends of an edge, with a queue for each side.
type walk [2]queue

// smallerSide finds the cells that can be reached from each end of p without taking an edge between the
// two. It returns the queue of the side with fewer cells and their count, or a count of 0 if another
// path joins the ends. The sides take turns, so the cost does not depend on the larger.
func (w *walk) smallerSide(g *graph, p pair) (*queue, int) {
	w[0].array[0], w[0].end[0], w[0].from[0] = 0, p.a, p.b
	w[1].array[0], w[1].end[0], w[1].from[0] = 1, p.b, p.a
	if g.canUseKernels() {
		if side, count := walkAVX512(&g.ends, &w[0].array[0]); count >= 0 {
			return &w[side], count
		}
	}
	lengths := [2]int{1, 1}
	for turn := 0; ; turn++ {
		side, done := turn%2, turn/2
		q, length := &w[side], lengths[side]
		array, end := q.array[done], q.end[done]
		if int(array) != side && end == p.endIn(array) { // the search has reached the other end of p
			return q, 0
		}
		for edge := range g.edgesAt(int(array), end) {
			if neighbour := g.ends[1-array][edge]; neighbour != q.from[done] {
				q.array[length], q.end[length], q.from[length] = 1-array, neighbour, end
				length++
			}
		}
		lengths[side] = length
		if length == done+1 { // this side has no more cells
			return q, length
		}
	}
}
