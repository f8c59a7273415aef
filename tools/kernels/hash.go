package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// keyHash generates the batched hash.
func keyHash() {
	TEXT("sumAVX512", NOSPLIT, "func(roundKeys *[4]uint64, multiplier uint64, keys, hashes *[2]uint64, count int)")
	Pragma("noescape")
	Doc("sumAVX512 is the vector twin of Sum, for keys in steps of 8.")

	var roundKeys [4]reg.VecVirtual
	address := Load(Param("roundKeys"), GP64())
	for i := range roundKeys {
		roundKeys[i] = splat(Mem{Base: address, Disp: 8 * i})
	}
	multiplier := splat(Load(Param("multiplier"), GP64()))
	reader, hashes, count := newHashReader(Load(Param("keys"), GP64())), Load(Param("hashes"), GP64()), Load(Param("count"), GP64())
	firstFour := constant("firstFour", 0, 8, 1, 9, 2, 10, 3, 11)
	lastFour := add(firstFour, splatNumber(4))

	round := func(word, other, key reg.VecVirtual) reg.VecVirtual {
		product := apply(VPMULLQ, multiplier, xor(xor(word, key), other))
		return xor(product, shiftRight(product, 32))
	}
	eachVector("next", count, func(index reg.Register) {
		hi, lo := reader.hi(index), reader.lo(index)
		for i := 0; i < len(roundKeys); i += 2 {
			hi = round(hi, lo, roundKeys[i])
			lo = round(lo, hi, roundKeys[i+1])
		}
		VMOVDQU64(pick(firstFour, hi, lo), Mem{Base: hashes})
		VMOVDQU64(pick(lastFour, hi, lo), Mem{Base: hashes, Disp: 64})
		ADDQ(U32(128), hashes)
	})
	VZEROUPPER()
	RET()
}
