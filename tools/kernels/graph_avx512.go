package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// In an Othello hash table, each key is an edge between a cell of array A and a cell of array B.
// These constants repeat the layout of package forest's graph and walk. A graph has two rows of bytes: each
// edge's cell in array A, and its cell in array B. A walk has two queues of cells, each in three columns.
const (
	scannedVectors, endsSize = 3, 256                   // the vectors that are read of each row, and a row's length
	columnSize               = 220 + 2 + mostNeighbours // 220 is the most edges in a graph
	mostNeighbours           = 8                        // of one cell, beyond which the walk gives up
	queueSize                = 3 * columnSize
)

// splatByte returns a vector with one byte in every lane.
func splatByte(from Op) reg.VecVirtual {
	vector := ZMM()
	VPBROADCASTB(from, vector)
	return vector
}

// compareBytes returns a mask of the bytes of row that are equal or unequal to value, as the predicate
// says. If a mask is given in among, only its bytes are compared.
func compareBytes(predicate uint8, row Op, value reg.VecVirtual, among ...Op) reg.OpmaskVirtual {
	lanes := K()
	VPCMPB(append(append([]Op{U8(predicate), row, value}, among...), lanes)...)
	return lanes
}

// These are predicates of VPCMPB.
const equal, unequal = 0, 4

// graphKernels generates the kernels that search the graph of an Othello block.
func graphKernels() {
	graphBetween()
	graphWalk()
}

// graphBetween generates the search for the edge between two cells, which also counts their other edges.
func graphBetween() {
	TEXT("betweenAVX512", NOSPLIT, "func(ends *[2][256]uint8, a, b uint8) (edge, othersAtA, othersAtB int)")
	Pragma("noescape")
	Doc("betweenAVX512 is the vector implementation of edgeBetween. It gives 256 for no edge.")
	ends, edge, others := array("ends"), GP64(), [2]reg.GPVirtual{GP64(), GP64()}
	cells := [2]reg.VecVirtual{splatByte(Load(Param("a"), GP32())), splatByte(Load(Param("b"), GP32()))}
	MOVQ(U32(endsSize), edge)
	XORQ(others[0], others[0])
	XORQ(others[1], others[1])
	for i := range scannedVectors {
		lanes, both := [2]reg.GPVirtual{GP64(), GP64()}, GP64()
		for array := range lanes {
			KMOVQ(compareBytes(equal, ends.Offset(array*endsSize+64*i), cells[array]), lanes[array])
		}
		MOVQ(lanes[0], both)
		ANDQ(lanes[1], both)
		for array := range lanes {
			XORQ(both, lanes[array])
			POPCNTQ(lanes[array], lanes[array])
			ADDQ(lanes[array], others[array])
		}
		TZCNTQ(both, both)
		LEAQ(Mem{Base: both, Disp: 64 * i}, both)
		CMOVQCC(both, edge)
	}
	Store(edge, Return("edge"))
	Store(others[0], Return("othersAtA"))
	Store(others[1], Return("othersAtB"))
	VZEROUPPER()
	RET()
}

// graphWalk generates the breadth-first search from both ends of an edge, which finds the side with
// fewer cells. It appends a cell's neighbours to the queue with no branch on how many there are.
func graphWalk() {
	TEXT("walkAVX512", NOSPLIT, "func(ends *[2][256]uint8, walk *uint8) (side, count int)")
	Pragma("noescape")
	Doc("walkAVX512 is the vector implementation of the loop in smallerSide.",
		"At a cell with over 8 neighbours, it gives up with a count of -1.")
	ends, walk := argument("ends"), array("walk")
	done, side, count, lengths := GP64(), GP64(), GP64(), [2]reg.GPVirtual{GP64(), GP64()}
	XORQ(done, done)
	MOVQ(U32(1), lengths[0])
	MOVQ(U32(1), lengths[1])
	Label("turn")
	for s, length := range lengths {
		arrays, cells, froms := walk.Offset(s*queueSize), walk.Offset(s*queueSize+columnSize), walk.Offset(s*queueSize+2*columnSize)
		array, end, own, other, differences := GP64(), GP64(), GP64(), GP64(), GP64()
		MOVQ(U32(s), side)
		MOVBQZX(arrays.Idx(done, 1), array)
		MOVBQZX(cells.Idx(done, 1), end)

		Comment("Is this the other side's root?")
		MOVBQZX(froms, differences)
		XORQ(end, differences)
		LEAQ(Mem{Base: array, Disp: s - 1}, count)
		ORQ(differences, count)
		JEQ(LabelRef("finished"))

		IMUL3Q(U32(endsSize), array, own)
		XORQ(U8(1), array)
		IMUL3Q(U32(endsSize), array, other)
		cell, from := splatByte(end.As32()), splatByte(froms.Idx(done, 1))
		Comment("Wider stores would often straddle cache lines, and stall the next turn's loads.")
		VMOVQ(splatByte(array.As32()).AsX(), arrays.Idx(length, 1))
		VMOVQ(cell.AsX(), froms.Idx(length, 1))
		LEAQ(Mem{Base: length, Disp: mostNeighbours}, differences)
		for i := range scannedVectors {
			neighbours, lanes := ZMM(), GP64()
			VMOVDQU8(Mem{Base: ends, Index: other, Scale: 1, Disp: 64 * i}, neighbours)
			taken := compareBytes(unequal, neighbours, from, compareBytes(equal, Mem{Base: ends, Index: own, Scale: 1, Disp: 64 * i}, cell))
			VPCOMPRESSB(neighbours, taken, neighbours)
			VMOVQ(neighbours.AsX(), cells.Idx(length, 1))
			KMOVQ(taken, lanes)
			POPCNTQ(lanes, lanes)
			ADDQ(lanes, length)
		}
		MOVQ(I32(-1), count)
		CMPQ(length, differences)
		JGT(LabelRef("finished"))
		LEAQ(Mem{Base: done, Disp: 1}, count)
		CMPQ(count, length)
		JEQ(LabelRef("finished"))
	}
	INCQ(done)
	JMP(LabelRef("turn"))

	Label("finished")
	Store(side, Return("side"))
	Store(count, Return("count"))
	VZEROUPPER()
	RET()
}
