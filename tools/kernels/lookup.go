package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// setsepLookup generates the batched lookup. It has two passes, so that a whole
// burst's cache misses overlap: one finds the records, and one evaluates them.
func setsepLookup() {
	TEXT(
		"lookupAVX512",
		NOSPLIT,
		"func(bases, blocks, offsets *[16]uint64, segments, valueBits int, hashes *[2]uint64, values *uint16, count int) (ok bool)",
	)
	Pragma("noescape")
	Doc("lookupAVX512 is the vector twin of lookupPortable, for 8 to 64 keys in steps of 8.")
	records := AllocLocal(64 * 8)
	table := func(name string) (low, high reg.VecVirtual) {
		address := Load(Param(name), GP64())
		low, high = ZMM(), ZMM()
		VMOVDQU64(Mem{Base: address}, low)
		VMOVDQU64(Mem{Base: address, Disp: 64}, high)
		return low, high
	}
	basesLow, basesHigh := table("bases")
	blocksLow, blocksHigh := table("blocks")
	offsetsLow, offsetsHigh := table("offsets")
	segments, valueBits := splat(Load(Param("segments"), GP64())), Load(Param("valueBits"), GP64())
	reader, count, absolute := newHashReader(Load(Param("hashes"), GP64())), Load(Param("count"), GP64()), GP64()
	XORQ(absolute, absolute)
	one, three, groups, choicesSize, lowByte := splatNumber(1), splatNumber(3), splatNumber(63), splatNumber(64), splatNumber(0xff)
	recordSize := multiply(splat(valueBits), three)
	blockSize := add(shiftLeft(recordSize, 6), choicesSize)

	eachVector("locate", count, func(index reg.Register) {
		hi := reader.hi(index)
		scaled := multiply(shiftRight(hi, 32), segments)
		segment, bucket := shiftRight(scaled, 32), and(hi, lowByte)
		blockIndex := shiftRight(multiply(scaled, pick(segment, blocksLow, blocksHigh)), 32)
		block := add(pick(segment, basesLow, basesHigh), multiply(blockIndex, blockSize))
		choices := gather(absolute, add(block, shiftRight(bucket, 2)), 1)
		choice := and(shiftRightBy(choices, shiftLeft(and(bucket, three), 1)), three)
		group := and(add(bucket, pick(or(shiftLeft(shiftRight(bucket, 6), 2), choice), offsetsLow, offsetsHigh)), groups)
		VMOVDQU64(add(add(block, choicesSize), multiply(group, recordSize)), records.Idx(index, 8))
	})

	values, indexMask, overflowed := Load(Param("values"), GP64()), splatNumber(overflowIndex), K()
	KXORW(reg.K0, reg.K0, overflowed)
	eachVector("evaluate", count, func(index reg.Register) {
		lo, record, value, weight, left, function := reader.lo(index), ZMM(), ZMM(), ZMM(), GP64(), GP64()
		step := shiftRight(lo, 32)
		VMOVDQU64(records.Idx(index, 8), record)
		VPXORQ(one, one, value)
		VMOVDQA64(one, weight)
		MOVQ(valueBits, left)
		XORQ(function, function)

		Label("pair")
		Comment("One load holds two functions.")
		pair := gather(function, record, 1)
		for _, f := range []reg.VecVirtual{pair, shiftRight(pair, 24)} {
			functionIndex, isOverflow, isSet := and(f, indexMask), K(), K()
			VPCMPEQQ(functionIndex, indexMask, isOverflow)
			KORW(isOverflow, overflowed, overflowed)
			position := shiftRight(shiftLeft(add(lo, multiply(functionIndex, step)), 32), 61)
			VPTESTMQ(shiftRightBy(shiftRight(f, 16), position), one, isSet)
			VPORQ(weight, value, isSet, value)
			VPADDQ(weight, weight, weight)
			DECQ(left)
			JZ(LabelRef("evaluated"))
		}
		ADDQ(U8(6), function)
		JMP(LabelRef("pair"))
		Label("evaluated")
		VPMOVQW(value, Mem{Base: values, Index: index, Scale: 2})
	})

	ok := GP8()
	KORTESTW(overflowed, overflowed)
	SETEQ(ok)
	Store(ok, Return("ok"))
	VZEROUPPER()
	RET()
}

// cuckooGuess generates the search of both buckets' tags.
func cuckooGuess() {
	TEXT(
		"guessAVX512",
		NOSPLIT,
		"func(buckets *uint64, bucketCount int, entries, entrySize uintptr, hashes *[2]uint64, guesses *uintptr, count int)",
	)
	Pragma("noescape")
	Doc("guessAVX512 is the vector twin of guessPortable, for keys in steps of 8. The guesses must start as zeros.")
	buckets, bucketCount := Load(Param("buckets"), GP64()), splat(Load(Param("bucketCount"), GP64()))
	entries, entrySize := splat(Load(Param("entries"), GP64())), splat(Load(Param("entrySize"), GP64()))
	reader, guesses, count := newHashReader(Load(Param("hashes"), GP64())), Load(Param("guesses"), GP64()), Load(Param("count"), GP64())
	// The tag is bytes 1 and 2 of Hi. This shuffle repeats it through each lane.
	const first, second = 0x0201_0201_0201_0201, 0x0a09_0a09_0a09_0a09
	repeatTag := constant("repeatTag", first, second, first, second, first, second, first, second)
	leastTag, lastSlot := splatNumber(0x0001_0001_0001_0001), splatNumber(3)

	// search looks in one bucket of the keys in lanes, and stores the guesses of those that match.
	search := func(index reg.Register, half reg.VecVirtual, lanes reg.OpmaskVirtual) {
		tags := apply(VPMAXUW, leastTag, apply(VPSHUFB, repeatTag, reader.hi(index)))
		bucket, matches, leadingZeros, equal, found, guess := shiftRight(multiply(half, bucketCount), 32), ZMM(), ZMM(), K(), K(), ZMM()
		VPCMPEQW(gatherSome(buckets, bucket, 8, lanes), tags, equal)
		VPMOVM2W(equal, matches)
		VPTESTMQ(matches, matches, found) // a lane that was left out holds zeros, which are no tag
		VPLZCNTQ(matches, leadingZeros)
		slot := add(shiftLeft(bucket, 2), apply(VPSUBQ, shiftRight(leadingZeros, 4), lastSlot))
		stored := Mem{Base: guesses, Index: index, Scale: 8}
		VMOVDQU64(stored, guess)
		VPADDQ(apply(VPMULLQ, entrySize, slot), entries, found, guess)
		VMOVDQU64(guess, stored)
	}
	// Most keys are in their first bucket, and need not pay for a look at the second.
	eachVector("first", count, func(index reg.Register) { search(index, shiftRight(reader.lo(index), 32), allLanes()) })
	eachVector("second", count, func(index reg.Register) {
		guess, unmatched := ZMM(), K()
		VMOVDQU64(Mem{Base: guesses, Index: index, Scale: 8}, guess)
		VPTESTNMQ(guess, guess, unmatched)
		search(index, reader.lo(index), unmatched)
	})
	VZEROUPPER()
	RET()
}
