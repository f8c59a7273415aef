package main

import (
	"fmt"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// A pass of the AVX2 search tries one function index in each byte of two vectors.
const (
	bytesPerVector = 32
	indexesPerPass = 2 * bytesPerVector
)

// searchAVX2 generates SetSep's function search, with an index in each byte.
//
// A key's position under the index first+j is the top three bits of (G1 + first*G2) + j*G2. The
// kernel adds only the top bytes of those two terms, and the second's are the same in every pass.
// The carry that it misses can change the position only if the sum ends in five ones. Such a key
// then takes no position, so the kernel may offer a false index, but never skips a true one.
func searchAVX2() {
	TEXT("candidateAVX2", 0, "func(keys *[32]uint64, zeros, count, from int) int")
	Pragma("noescape")
	Doc("candidateAVX2 returns an index, no less than from, before which none separates the keys. It gives up from overflowIndex on.")
	keys, zeros, count, first := array("keys"), argument("zeros"), argument("count"), argument("from")
	steps, key, stepsOfKey := AllocLocal(maxGroupSize*indexesPerPass), GP64(), GP64()
	g1, g2 := keys.Idx(key, 8), keys.Offset(4).Idx(key, 8)
	firstKey := func() {
		XORQ(key, key)
		LEAQ(steps, stepsOfKey)
	}
	eachKey := func(label string, end reg.Register, body func(vector int, steps Mem)) {
		Label(label)
		for vector := range indexesPerPass / bytesPerVector {
			body(vector, Mem{Base: stepsOfKey, Disp: vector * bytesPerVector})
		}
		ADDQ(U8(indexesPerPass), stepsOfKey)
		INCQ(key)
		CMPQ(key, end)
		JLT(LabelRef(label))
	}

	firstKey()
	eachKey("tabulate", count, func(vector int, steps Mem) { topBytesOfMultiples(broadcast(g2), vector*bytesPerVector).store(steps) })

	const topByte, bitOfPosition = 0x03030303, 0x8040201008040201
	bits, zero := load(each64(bitOfPosition)), load(each64(0))
	Label("pass")
	firstIndex := broadcast(first)
	collect := func(label string, end reg.Register) (taken [2]ymm) {
		Comment("Collect the positions of the " + label + ".")
		taken = [2]ymm{zero.xor(zero), zero.xor(zero)}
		var start ymm
		eachKey(label, end, func(vector int, steps Mem) {
			if vector == 0 {
				start = emit(VPSHUFB, each32(topByte), broadcast(g2).multiply32(firstIndex).add32(broadcast(g1)))
			}
			sum := emit(VPADDB, steps, start)
			bit := emit(VPSHUFB, sum.shiftRight32(5).and(each32(0x07070707)), bits)
			zeroIfUnsure := emit(VPANDN, each32(0x1f1f1f1f), sum)
			VPOR(emit(VPSIGNB, zeroIfUnsure, bit).Op, taken[vector].Op, taken[vector].Op)
		})
		return taken
	}
	firstKey()
	takenByZeros, takenByOnes := collect("zeros", zeros), collect("ones", count)

	Comment("Gather a bit for each index under which they share none.")
	candidates := [2]reg.GPVirtual{GP64(), GP64()}
	for vector, mask := range candidates {
		VPMOVMSKB(emit(VPCMPEQB, zero, takenByZeros[vector].and(takenByOnes[vector])).Op, mask.As32())
	}
	SHLQ(U8(bytesPerVector), candidates[1])
	ORQ(candidates[1], candidates[0])
	JNZ(LabelRef("found"))
	ADDQ(U8(indexesPerPass), first)
	CMPQ(first, U32(overflowIndex))
	JLT(LabelRef("pass"))
	Label("found")
	TZCNTQ(candidates[0], candidates[0])
	ADDQ(candidates[0], first)
	Store(first, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

// topBytesOfMultiples returns the top byte of j*factor, for 32 values of j from first on.
func topBytesOfMultiples(factor ymm, first int) ymm {
	var quarters [4]ymm
	for i := range quarters {
		// Packing takes four lanes from the lower half of each vector, and then four from the upper.
		j := uint64(first + 4*i)
		pair := func(j uint64) uint64 { return twoLanes(j, j+1) }
		multipliers := literal(fmt.Sprint("multipliers", j), [4]uint64{pair(j), pair(j + 2), pair(j + 16), pair(j + 18)})
		quarters[i] = factor.multiply32(multipliers).shiftRight32(24)
	}
	return emit(VPACKUSWB, emit(VPACKUSDW, quarters[3], quarters[2]), emit(VPACKUSDW, quarters[1], quarters[0]))
}
