package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	vectorsPerPass = 4
	overflowIndex  = 0xffff
)

// isa is what differs between AVX2 and AVX-512.
type isa struct {
	name       string
	lanesShift uint8 // log2 of the 32-bit lanes in a vector
	vector     func() reg.VecVirtual
	or, xor    func(...Op)
	// disjoint returns a bit for each lane in which a and b share no bit.
	disjoint func(a, b reg.VecVirtual) reg.GPVirtual
}

// searchKernels generates SetSep's function search. Each lane tries one function
// index. A pass tries four vectors of indexes: it collects, lane by lane, the
// positions that the keys with bit 0 take and those that the keys with bit 1 take.
// The first lane where they are disjoint wins.
func searchKernels() {
	laneNumbers := GLOBL("laneNumbers", RODATA|NOPTR)
	for lane := range 16 {
		DATA(4*lane, U32(lane))
	}
	search(laneNumbers, isa{"AVX512", 4, ZMM, VPORD, VPXORD, disjointAVX512})
	search(laneNumbers, isa{"AVX2", 3, YMM, threeOperands(VPOR), threeOperands(VPXOR), disjointAVX2})
}

func search(laneNumbers Mem, isa isa) {
	TEXT("search"+isa.name, NOSPLIT, "func(keys *[32]uint64, zeros, count int) int")
	Pragma("noescape")
	Doc("search" + isa.name + " is the vector twin of searchPortable.")
	keys := Load(Param("keys"), GP64())
	zeros := Load(Param("zeros"), GP64())
	count := Load(Param("count"), GP64())
	lanes := uint32(1) << isa.lanesShift

	one, indexes := isa.broadcast(1), isa.vector()
	VMOVUPS(laneNumbers, indexes)
	passStep := isa.broadcast(lanes * vectorsPerPass)
	firstIndex, key := GP64(), GP64()
	XORQ(firstIndex, firstIndex)

	collect := func(label string, end reg.Register) (taken [vectorsPerPass]reg.VecVirtual) {
		Comment("Collect the positions of the " + label + ".")
		for i := range taken {
			taken[i] = isa.vector()
			isa.xor(one, one, taken[i])
		}
		Label(label)
		hash, step, bit := isa.vector(), isa.vector(), isa.vector()
		VPBROADCASTD(Mem{Base: keys, Index: key, Scale: 8}, hash)
		VPBROADCASTD(Mem{Base: keys, Index: key, Scale: 8, Disp: 4}, step)
		VPMULLD(indexes, step, bit)
		VPADDD(bit, hash, hash)
		VPSLLD(U8(isa.lanesShift), step, step)
		for i := range taken {
			if i > 0 {
				VPADDD(step, hash, hash)
			}
			VPSRLD(U8(29), hash, bit)
			VPSLLVD(bit, one, bit)
			isa.or(bit, taken[i], taken[i])
		}
		INCQ(key)
		CMPQ(key, end)
		JLT(LabelRef(label))
		return taken
	}

	Label("pass")
	XORQ(key, key)
	takenByZeros, takenByOnes := collect("zeros", zeros), collect("ones", count)

	Comment("Gather a bit for each index that separates them.")
	winners := isa.disjoint(takenByZeros[0], takenByOnes[0])
	for i := 1; i < vectorsPerPass; i++ {
		more := isa.disjoint(takenByZeros[i], takenByOnes[i])
		SHLQ(U8(uint32(i)*lanes), more)
		ORQ(more, winners)
	}
	JNZ(LabelRef("found"))
	VPADDD(passStep, indexes, indexes)
	ADDQ(U32(lanes*vectorsPerPass), firstIndex)
	CMPQ(firstIndex, U32(overflowIndex))
	JLT(LabelRef("pass"))
	MOVQ(U32(overflowIndex), firstIndex)
	JMP(LabelRef("done"))

	Label("found")
	TZCNTQ(winners, winners)
	ADDQ(winners, firstIndex)
	Label("done")
	Store(firstIndex, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

func (isa isa) broadcast(value uint32) reg.VecVirtual {
	scalar, vector := GP32(), isa.vector()
	MOVL(U32(value), scalar)
	VMOVD(scalar, vector.AsX())
	VPBROADCASTD(vector.AsX(), vector)
	return vector
}

func disjointAVX512(a, b reg.VecVirtual) reg.GPVirtual {
	mask, lanes := K(), GP64()
	VPTESTNMD(a, b, mask)
	KMOVW(mask, lanes.As32())
	return lanes
}

func disjointAVX2(a, b reg.VecVirtual) reg.GPVirtual {
	lanes := GP64()
	VPAND(a, b, a)
	VPXOR(b, b, b)
	VPCMPEQD(a, b, a)
	VMOVMSKPS(a, lanes.As32())
	return lanes
}

func threeOperands(instruction func(a, b, c Op)) func(...Op) {
	return func(ops ...Op) { instruction(ops[0], ops[1], ops[2]) }
}
