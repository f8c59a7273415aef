package main

import (
	"fmt"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// A pass of the AVX2 search tries one function index in each byte of two vectors.
const (
	bytesPerVector, vectorsOfBytes = 32, 2
	indexesPerPass                 = vectorsOfBytes * bytesPerVector
)

// searchAVX2 generates package setsep's search for a hash function that gives two sets of keys no position in
// common. G1 and G2 are the halves of a key. Each byte of a vector tries one function index.
//
// A key's position under the index first+j is the top three bits of (G1 + first*G2) + j*G2. The
// kernel adds only the top bytes of those two terms, and tabulates the second's once for all passes.
// That loses the carry from the lower bytes, which matters to one sum in 32:
//
//	ppp xxxxx   the position is ppp, with or without a carry
//	ppp 11111   a carry would change it, so the key is left out
//
// So the kernel may offer an index that does not separate the keys, but never skips one that does.
func searchAVX2() {
	TEXT("candidateAVX2", 0, "func(keys *[32]uint64, zeros, count, from int) int")
	Pragma("noescape")
	Doc("candidateAVX2 returns an index, no less than from, before which none separates the keys. It gives up from overflowIndex on.")
	g := group{keys: array("keys"), steps: AllocLocal(maxGroupSize * indexesPerPass), key: GP64(), stepsOfKey: GP64()}
	zeros, count, index := argument("zeros"), argument("count"), argument("from")

	g.rewind()
	g.eachKey("tabulate", count, func() {
		g2 := broadcast(g.g2())
		for vector := range vectorsOfBytes {
			topBytesOfMultiples(g2, vector*bytesPerVector).store(g.stepsIn(vector))
		}
	})

	Label("pass")
	g.rewind()
	first := broadcast(index)
	candidates := disjointBytes(g.collect("zeros", zeros, first), g.collect("ones", count, first))
	JNZ(LabelRef("found"))
	ADDQ(U8(indexesPerPass), index)
	CMPQ(index, U32(overflowIndex))
	JLT(LabelRef("pass"))
	JMP(LabelRef("done"))

	Label("found")
	TZCNTQ(candidates, candidates)
	ADDQ(candidates, index)
	Label("done")
	Store(index, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

// group is a cursor over the keys to separate. The keys whose value bit is 0 come first, and then those with 1.
type group struct {
	keys       Mem
	steps      Mem          // the top byte of j*G2, for each key and each j of a pass
	key        reg.Register // the index of the current key
	stepsOfKey reg.Register // the address of its steps
}

func (g group) g1() Mem                { return g.keys.Idx(g.key, 8) }
func (g group) g2() Mem                { return g.keys.Offset(4).Idx(g.key, 8) }
func (g group) stepsIn(vector int) Mem { return Mem{Base: g.stepsOfKey, Disp: vector * bytesPerVector} }

// rewind goes back to the first key.
func (g group) rewind() {
	XORQ(g.key, g.key)
	LEAQ(g.steps, g.stepsOfKey)
}

// eachKey emits a loop from the current key up to end, which runs at least once.
func (g group) eachKey(label string, end reg.Register, body func()) {
	Label(label)
	body()
	ADDQ(U8(indexesPerPass), g.stepsOfKey)
	INCQ(g.key)
	CMPQ(g.key, end)
	JLT(LabelRef(label))
}

// positions has a byte for each index of a pass, with a bit for each position that is taken.
type positions [vectorsOfBytes]ymm

// collect returns the positions that the keys from the current one up to end are sure to take, under the indexes from first on.
func (g group) collect(label string, end reg.Register, first ymm) (taken positions) {
	Comment("Collect the positions of the " + label + ".")
	powersOfTwo := load(each64(0x80_40_20_10_08_04_02_01))
	for vector := range taken {
		taken[vector] = first.xor(first)
	}
	g.eachKey(label, end, func() {
		hash := broadcast(g.g2()).multiply32(first).add32(broadcast(g.g1())) // the same in every lane
		topByte := eachByte(3).pickBytesFrom(hash)
		for vector := range taken {
			sum := emit(VPADDB, g.stepsIn(vector), topByte)
			bit := sum.shiftRight32(5).and(eachByte(0b111)).pickBytesFrom(powersOfTwo)
			sure := emit(VPANDN, eachByte(0b1_1111), sum) // 0 where the sum ends in five ones
			VPOR(bit.whereNonzero(sure).Op, taken[vector].Op, taken[vector].Op)
		}
	})
	return taken
}

// disjointBytes returns a bit for each index under which a and b share no position, and sets ZF if there is none.
func disjointBytes(a, b positions) reg.Register {
	masks := [vectorsOfBytes]reg.GPVirtual{GP64(), GP64()}
	for vector, mask := range masks {
		VPMOVMSKB(emit(VPCMPEQB, eachByte(0), a[vector].and(b[vector])).Op, mask.As32())
	}
	SHLQ(U8(bytesPerVector), masks[1])
	ORQ(masks[1], masks[0])
	return masks[0]
}

// topBytesOfMultiples returns the top byte of j*factor, for 32 values of j from least on.
func topBytesOfMultiples(factor ymm, least int) ymm {
	var quarters [4]ymm
	for i := range quarters {
		// Packing takes four lanes from the lower half of each vector, and then four from the upper.
		j := uint64(least + 4*i)
		pair := func(j uint64) uint64 { return packLanes32(j, j+1) }
		multipliers := literal(fmt.Sprint("multipliers", j), [4]uint64{pair(j), pair(j + 2), pair(j + 16), pair(j + 18)})
		quarters[i] = factor.multiply32(multipliers).shiftRight32(24)
	}
	return emit(VPACKUSWB, emit(VPACKUSDW, quarters[3], quarters[2]), emit(VPACKUSDW, quarters[1], quarters[0]))
}
