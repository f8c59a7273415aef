package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// setsepLookupAVX512 generates the lookup of a burst of keys in SetSep, the default global partition table.
// It reads the choice of each key's bucket, which gives
// a group, and then applies the hash functions in that group's record, one for each value bit. Passes that
// compute addresses alternate with passes that fetch from them.
func setsepLookupAVX512() {
	const signature = "func(bases, blocks *[16]uint64, offsets *[16]uint8, segments, valueBits int, " +
		"hashes *[2]uint64, values *uint16, count int) (resolved bool)"
	TEXT("lookupAVX512", 0, signature)
	Pragma("noescape")
	Doc("lookupAVX512 is the vector implementation of lookupPortable, for 8 to 256 keys in steps of 8.")

	table := func(name string) (low, high reg.VecVirtual) {
		address := argument(name)
		low, high = ZMM(), ZMM()
		VMOVDQU64(Mem{Base: address}, low)
		VMOVDQU64(Mem{Base: address, Disp: 64}, high)
		return low, high
	}
	segments, bitsLeft := splat(argument("segments")), argument("valueBits")
	reader, count, offset := newHashReader(argument("hashes")), argument("count"), GP64()
	XORQ(offset, offset)
	one, three, recordsStart, lowByte := splatNumber(1), splatNumber(3), splatNumber(choicesSize), splatNumber(0xff)
	recordSize := multiply(splat(bitsLeft), three)
	addresses, words := newColumn(), newColumn()

	basesLow, basesHigh := table("bases")
	blocksLow, blocksHigh := table("blocks")
	blockSize := add(shiftLeft(recordSize, 6), recordsStart)
	eachVector("locateChoices", count, func(index reg.Register) {
		hi := reader.hi(index)
		scaled := multiply(shiftRight(hi, 32), segments)
		segment := shiftRight(scaled, 32)
		blockIndex := shiftRight(multiply(scaled, pick(segment, blocksLow, blocksHigh)), 32)
		block := add(pick(segment, basesLow, basesHigh), multiply(blockIndex, blockSize))
		addresses.store(index, block)
		words.store(index, add(block, shiftRight(and(hi, lowByte), 2)))
	})
	words.fetch("fetchChoices", count, words, offset)

	offsets, offsetsLow, offsetsHigh := array("offsets"), ZMM(), ZMM()
	VPMOVZXBQ(offsets, offsetsLow)
	VPMOVZXBQ(offsets.Offset(8), offsetsHigh)
	values, groups := argument("values"), splatNumber(groupsPerBlock-1)
	valuesAt := func(index reg.Register) Mem { return Mem{Base: values, Index: index, Scale: 2} }
	eachVector("locateRecords", count, func(index reg.Register) {
		bucket := and(reader.hi(index), lowByte)
		choice := and(shiftRightBy(words.load(index), shiftLeft(and(bucket, three), 1)), three)
		group := and(add(bucket, pick(or(shiftLeft(shiftRight(bucket, 6), 2), choice), offsetsLow, offsetsHigh)), groups)
		addresses.store(index, add(add(addresses.load(index), recordsStart), multiply(group, recordSize)))
		VMOVDQU(xor(one, one).AsX(), valuesAt(index))
	})

	Comment("A record of more than one pair may straddle two cache lines. Asking for its end overlaps their misses.")
	CMPQ(bitsLeft, U8(2))
	JLE(LabelRef("narrow"))
	recordBytes := GP64()
	IMUL3Q(U8(functionSize), bitsLeft, recordBytes)
	eachVector("prefetchEnds", count, func(index reg.Register) {
		for _, record := range addresses.loadScalars(index) {
			PREFETCHT0(Mem{Base: record, Index: recordBytes, Scale: 1, Disp: -1})
		}
	})
	Label("narrow")

	indexMask, unresolved, weight, overflowed := splatNumber(overflowIndex), splatNumber(1<<15), splatNumber(1), K()
	overflowMark := splatNumber(overflowIndex)
	KXORW(reg.K0, reg.K0, overflowed)
	Label("pair")
	Comment("One word holds two functions.")
	words.fetch("fetchFunctions", count, addresses, offset)
	eachVector("evaluate", count, func(index reg.Register) {
		lo, pair, value, isOverflow := reader.lo(index), words.load(index), ZMM(), K()
		VPMOVZXWQ(valuesAt(index), value)
		VPCMPEQQ(and(pair, indexMask), overflowMark, isOverflow)
		VPORQ(unresolved, value, isOverflow, value)
		KORW(isOverflow, overflowed, overflowed)
		evaluate := func(function, weight reg.VecVirtual) {
			position, isSet := shiftRight(shiftLeft(add(lo, multiply(and(function, indexMask), shiftRight(lo, 32))), 32), 61), K()
			VPTESTMQ(shiftRightBy(shiftRight(function, 16), position), one, isSet)
			VPORQ(weight, value, isSet, value)
		}
		evaluate(pair, weight)
		CMPQ(bitsLeft, U8(1))
		JEQ(LabelRef("evaluated"))
		evaluate(shiftRight(pair, 24), add(weight, weight))
		Label("evaluated")
		VPMOVQW(value, valuesAt(index))
	})
	Comment("Only the first function can say that a group has overflowed. No index equals the doubled mark.")
	VPADDQ(overflowMark, overflowMark, overflowMark)
	VPSLLQ(U8(2), weight, weight)
	ADDQ(U8(2*functionSize), offset)
	SUBQ(U8(2), bitsLeft)
	JGT(LabelRef("pair"))

	resolved := GP8()
	KORTESTW(overflowed, overflowed)
	SETEQ(resolved)
	Store(resolved, Return("resolved"))
	VZEROUPPER()
	RET()
}
