package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// multiplier must equal the constant of that name in package keyhash.
const multiplier = 0x9e3779b97f4a7c15

// prefetchKeys prefetches the eight keys that lie 32 keys beyond index. A caller that hashes a long array in bursts,
// with lookups in between, then finds its next burst in cache. The CPU's own prefetcher does that in some builds
// only, depending on where the linker puts the code. A prefetch beyond the array's end is harmless.
func prefetchKeys(keys, index reg.Register) {
	const keySize, keysAhead, lineSize = 16, 32, 64
	words := GP64()
	LEAQ(Mem{Base: index, Index: index, Scale: 1}, words)
	for line := range 2 {
		PREFETCHT0(Mem{Base: keys, Index: words, Scale: 8, Disp: keysAhead*keySize + line*lineSize})
	}
}

// hashAVX512 generates the kernel that hashes keys eight at a time, for package keyhash.
func hashAVX512() {
	TEXT("sumAVX512", NOSPLIT, "func(roundKeys *[4]uint64, keys, hashes *[2]uint64, count int)")
	Pragma("noescape")
	Doc("sumAVX512 is the vector implementation of Sum, for keys in steps of 8.")

	var roundKeys [4]reg.VecVirtual
	address := argument("roundKeys")
	for i := range roundKeys {
		roundKeys[i] = splat(Mem{Base: address, Disp: 8 * i})
	}
	multipliers := splatNumber(multiplier)
	keys := argument("keys")
	reader, hashes, count := newHashReader(keys), argument("hashes"), argument("count")
	firstFour := constant("firstFour", 0, 8, 1, 9, 2, 10, 3, 11)
	lastFour := add(firstFour, splatNumber(4))

	round := func(word, other, key reg.VecVirtual) reg.VecVirtual {
		product := apply(VPMULLQ, multipliers, xor(xor(word, key), other))
		return xor(product, shiftRight(product, 32))
	}
	eachVector("next", count, func(index reg.Register) {
		prefetchKeys(keys, index)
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

// hashAVX2 generates the same kernel for CPUs with no 64-bit vector multiply. It keeps each word
// as two halves of 32 bits, which also makes a shift by 32 free.
func hashAVX2() {
	TEXT("sumAVX2", NOSPLIT, "func(roundKeys *[4]uint64, keys, hashes *[2]uint64, count int)")
	Pragma("noescape")
	Doc("sumAVX2 is the vector implementation of Sum, for keys in steps of 8.")

	roundKeys, count := array("roundKeys"), argument("count")
	keys, hashes := argument("keys"), argument("hashes")
	multiplierLow, multiplierHigh := broadcast(each32(multiplier&0xffffffff)), broadcast(each32(multiplier>>32))

	type halves struct{ low, high ymm }
	round := func(own, other halves, key Mem) halves {
		low := own.low.xor(broadcast(key)).xor(other.low)
		high := own.high.xor(broadcast(key.Offset(4))).xor(other.high)
		crossTerms := low.multiply32(multiplierHigh).add32(high.multiply32(multiplierLow))
		products := low.asWords().times(multiplierLow)
		productHigh := products.highHalves().add32(crossTerms)
		return halves{products.lowHalves().xor(productHigh), productHigh} // x ^ x>>32
	}
	eachVector("next", count, func(index reg.Register) {
		prefetchKeys(keys, index)
		his, los := loadHiWords(keys, index), loadLoWords(keys, index)
		hi, lo := halves{his.lowHalves(), his.highHalves()}, halves{los.lowHalves(), los.highHalves()}
		for i := 0; i < 4; i += 2 {
			hi = round(hi, lo, roundKeys.Offset(8*i))
			lo = round(lo, hi, roundKeys.Offset(8*i+8))
		}
		storeHashes(hashes, index, join(hi.low, hi.high), join(lo.low, lo.high))
	})
	VZEROUPPER()
	RET()
}
