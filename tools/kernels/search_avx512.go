package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// searchAVX512 generates the search by which SetSep, the default global partition table, finds a hash function that
// separates a group's keys by one bit of their values.
// Each 32-bit lane tries one function index. A pass tries four vectors of indexes: it collects, lane
// by lane, the positions that the keys with bit 0 take and those that the keys with bit 1 take.
// The first lane where they are disjoint wins.
func searchAVX512() {
	const lanesShift, lanes, vectorsPerPass = 4, 16, 4
	TEXT("searchAVX512", NOSPLIT, "func(keys *[32]uint64, zeros, count int) int")
	Pragma("noescape")
	Doc("searchAVX512 is the vector implementation of searchPortable.")
	keys, zeros, count := array("keys"), argument("zeros"), argument("count")

	var laneNumbers [lanes / 2]uint64
	for i := range laneNumbers {
		laneNumbers[i] = packLanes32(uint64(2*i), uint64(2*i+1))
	}
	indexes := constant("laneNumbers", laneNumbers[:]...)
	one, passStep := splatNumber(packLanes32(1, 1)), splatNumber(packLanes32(lanes*vectorsPerPass, lanes*vectorsPerPass))
	firstIndex, key := GP64(), GP64()
	XORQ(firstIndex, firstIndex)

	collect := func(label string, end reg.Register) (taken [vectorsPerPass]reg.VecVirtual) {
		Comment("Collect the positions of the " + label + ".")
		for i := range taken {
			taken[i] = xor(one, one)
		}
		Label(label)
		g1, g2 := ZMM(), ZMM()
		VPBROADCASTD(keys.Idx(key, 8), g1)
		VPBROADCASTD(keys.Offset(4).Idx(key, 8), g2)
		hash, step := apply(VPADDD, g1, apply(VPMULLD, indexes, g2)), apply(VPSLLD, U8(lanesShift), g2)
		for i := range taken {
			if i > 0 {
				VPADDD(step, hash, hash)
			}
			position := apply(VPSRLD, U8(29), hash)
			VPORD(apply(VPSLLVD, position, one), taken[i], taken[i])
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
	disjoint := func(vector int) reg.GPVirtual {
		mask, bits := K(), GP64()
		VPTESTNMD(takenByZeros[vector], takenByOnes[vector], mask)
		KMOVW(mask, bits.As32())
		return bits
	}
	winners := disjoint(0)
	for i := 1; i < vectorsPerPass; i++ {
		more := disjoint(i)
		SHLQ(U8(i*lanes), more)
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
