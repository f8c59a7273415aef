package forest

import (
	"encoding/binary"

	"github.com/bricks/bricks/gpt"
)

// solver finds a seed for one block by peeling: it takes off cells that have one edge,
// until no edge is left. If some are, they make a cycle.
type solver struct {
	seed uint8
	// Each cell has its degree, and the sums of its edges' indexes and of its neighbours.
	// With one edge left, those name it.
	sums   [cellsPerBlock]uint64
	leaves [cellsPerBlock + 1]cell // in the order of their peeling
	peeled int
}

func sumOf(edge int, neighbour cell) uint64 { return uint64(edge)<<40 | uint64(neighbour)<<16 | 1 }
func degreeOf(sum uint64) uint16            { return uint16(sum) }
func neighbourOf(sum uint64) cell           { return cell(sum >> 16) }
func edgeOf(sum uint64) int                 { return int(sum >> 40) }

// solve tries every seed, from first on. About every second one has no cycle.
func (s *solver) solve(entries []gpt.Entry, first uint8) bool {
	for try := 0; try < 1<<seedBits && len(entries) <= maxKeys; try++ {
		if s.seed = first + uint8(try); s.peel(entries) {
			return true
		}
	}
	return false
}

// peel avoids branches on degrees, which are as good as random.
func (s *solver) peel(entries []gpt.Entry) bool {
	clear(s.sums[:])
	for i := range entries {
		a, b := ends(entries[i].Hash, s.seed)
		s.sums[a] += sumOf(i, b)
		s.sums[b] += sumOf(i, a)
	}
	leaves := 0
	for c, sum := range &s.sums {
		if s.leaves[leaves] = cell(c); degreeOf(sum) == 1 {
			leaves++
		}
	}
	peeled := 0
	for next := 0; next < leaves; next++ {
		leaf := s.leaves[next]
		// A leaf whose last neighbour went before it has a sum of 0, and is its tree's root.
		sum := s.sums[leaf]
		hasEdge := uint64(degreeOf(sum))
		s.leaves[peeled], peeled = leaf, peeled+int(hasEdge)
		parent := &s.sums[neighbourOf(sum)]
		*parent -= sumOf(edgeOf(sum), leaf) & -hasEdge
		s.leaves[leaves] = neighbourOf(sum)
		if uint64(degreeOf(*parent))*hasEdge == 1 {
			leaves++
		}
	}
	s.peeled = peeled
	return peeled == len(entries)
}

// appendCells appends the solved block's cells. Going backwards, each leaf's parent has its value already.
func (s *solver) appendCells(to []byte, g Geometry, entries []gpt.Entry) []byte {
	var cells [cellsPerBlock]uint32
	for i, inUse := s.peeled-1, uint32(g.inUse()); i >= 0; i-- {
		sum := s.sums[s.leaves[i]]
		cells[neighbourOf(sum)] |= inUse
		cells[s.leaves[i]] = cells[neighbourOf(sum)] ^ uint32(g.payload(entries[edgeOf(sum)]))
	}
	pending, bits := uint64(0), 0
	for _, c := range &cells {
		if pending, bits = pending|uint64(c)<<(bits&63), bits+g.width(); bits >= 32 {
			to, pending, bits = binary.LittleEndian.AppendUint32(to, uint32(pending)), pending>>32, bits-32
		}
	}
	for ; bits > 0; bits -= 8 {
		to, pending = append(to, byte(pending)), pending>>8
	}
	return to
}
