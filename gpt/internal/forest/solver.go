package forest

import (
	"encoding/binary"

	"github.com/bricks/bricks/gpt"
)

// solver computes one block of an Othello hash table, in which each key is an edge between two cells whose XOR is its
// value. It finds a seed, which picks the hash function, under which the edges make no cycle. It tests a seed by
// peeling: it removes the edge of each leaf, a cell with one edge, until there is no leaf. Any edges left make a
// cycle.
type solver struct {
	seed uint8 // the last seed tried
	// sums packs three numbers for each cell: its degree, the sum of its edges' indexes, and the sum
	// of its neighbours. Once a cell has one edge left, the sums are that edge and that neighbour.
	sums   [cellsPerBlock]uint64
	leaves [cellsPerBlock + 1]cell // in the order in which they were peeled
	peeled int                     // how many of the leaves were peeled
}

// sumOf returns what one edge adds to the sums of a cell. The functions after it unpack the three numbers.
func sumOf(edge int, neighbour cell) uint64 { return uint64(edge)<<40 | uint64(neighbour)<<16 | 1 }

func degreeOf(sum uint64) uint16  { return uint16(sum) }
func neighbourOf(sum uint64) cell { return cell(sum >> 16) }
func edgeOf(sum uint64) int       { return int(sum >> 40) }

// solve tries every seed, from first on, and reports whether one gives no cycle. About every second seed does.
func (s *solver) solve(entries []gpt.Entry, first uint8) bool {
	for try := 0; try < 1<<seedBits && len(entries) <= maxKeys; try++ {
		s.seed = first + uint8(try)
		if acyclic := s.peel(entries); acyclic {
			return true
		}
	}
	return false
}

// peel reports whether the entries make no cycle under s.seed. It avoids branches on degrees, which the CPU cannot
// predict. So it always stores a cell at the end of a list, and advances the list's length only if the cell belongs
// there. Otherwise the next store overwrites it.
func (s *solver) peel(entries []gpt.Entry) bool {
	clear(s.sums[:])
	for i := range entries {
		a, b := cellsOf(entries[i].Hash, s.seed)
		s.sums[a] += sumOf(i, b)
		s.sums[b] += sumOf(i, a)
	}
	leaves := 0
	for c, sum := range &s.sums {
		s.leaves[leaves] = cell(c)
		if degreeOf(sum) == 1 {
			leaves++
		}
	}
	peeled := 0
	for next := 0; next < leaves; next++ {
		leaf := s.leaves[next]
		// A leaf whose last neighbour was peeled before it has a sum of 0, and is its tree's root.
		sum := s.sums[leaf]
		hasEdge := uint64(degreeOf(sum))
		s.leaves[peeled] = leaf
		peeled += int(hasEdge)
		parent := &s.sums[neighbourOf(sum)]
		// Remove the edge from the parent. hasEdge is 1 or 0, so -hasEdge is a mask of all ones, or 0 for a root.
		*parent -= sumOf(edgeOf(sum), leaf) & -hasEdge
		s.leaves[leaves] = neighbourOf(sum)
		if uint64(degreeOf(*parent))*hasEdge == 1 {
			leaves++
		}
	}
	s.peeled = peeled
	return peeled == len(entries)
}

// appendCells computes the cells of a solved block, and appends them as packed bits. It takes
// the leaves in the reverse order of their peeling, so each leaf's parent has its value already.
//
// A cell holds g.ValueBits bits for values and then, with a filter, g.FilterBits more. The lowest filter bit is the
// inUseBit, which is set in every cell that has an edge. In the other bits, the XOR of a key's two cells is the key's
// payload: its value, and the fingerprint by which the filter recognises it.
func (s *solver) appendCells(to []byte, g Geometry, entries []gpt.Entry) []byte {
	var cells [cellsPerBlock]uint32
	for i, inUse := s.peeled-1, uint32(g.inUseBit()); i >= 0; i-- {
		sum := s.sums[s.leaves[i]]
		cells[neighbourOf(sum)] |= inUse
		cells[s.leaves[i]] = cells[neighbourOf(sum)] ^ uint32(g.payload(entries[edgeOf(sum)]))
	}
	pending, bits := uint64(0), 0 // the bits not yet appended, and their number
	for _, c := range &cells {
		pending |= uint64(c) << (bits & 63)
		bits += g.cellBits()
		if bits >= 32 {
			to = binary.LittleEndian.AppendUint32(to, uint32(pending))
			pending >>= 32
			bits -= 32
		}
	}
	for ; bits > 0; bits -= 8 {
		to = append(to, byte(pending))
		pending >>= 8
	}
	return to
}
