package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// maxKeys is the most keys in one call of a lookup.
const maxKeys = 256

// smallBurst is the most keys for which a pass takes about one miss's time, however many misses it has.
const smallBurst = 64

// column is a word for each key, on the stack.
type column struct{ Mem }

func newColumn() column { return column{AllocLocal(8 * maxKeys)} }

func (c column) store(index reg.Register, vector reg.VecVirtual) { VMOVDQU64(vector, c.Idx(index, 8)) }

func (c column) load(index reg.Register) reg.VecVirtual {
	vector := ZMM()
	VMOVDQU64(c.Idx(index, 8), vector)
	return vector
}

// fetch fills the column with the words at addresses, plus offset. A loop of nothing
// but plain loads has far more cache misses under way than a gather instruction.
func (c column) fetch(label string, count reg.Register, addresses column, offset reg.Register) {
	eachVector(label, count, func(index reg.Register) {
		for lane := range keysPerVector {
			word := GP64()
			MOVQ(addresses.Offset(8*lane).Idx(index, 8), word)
			MOVQ(Mem{Base: offset, Index: word, Scale: 1}, word)
			MOVQ(word, c.Offset(8*lane).Idx(index, 8))
		}
	})
}

// setsepLookup generates the batched lookup. Passes that compute addresses
// alternate with passes that fetch from them.
func setsepLookup() {
	const signature = "func(bases, blocks, offsets *[16]uint64, segments, valueBits int, hashes *[2]uint64, values *uint16, count int) (sure bool)"
	TEXT("lookupAVX512", 0, signature)
	Pragma("noescape")
	Doc("lookupAVX512 is the vector twin of lookupPortable, for 8 to 256 keys in steps of 8.")

	table := func(name string) (low, high reg.VecVirtual) {
		address := Load(Param(name), GP64())
		low, high = ZMM(), ZMM()
		VMOVDQU64(Mem{Base: address}, low)
		VMOVDQU64(Mem{Base: address, Disp: 64}, high)
		return low, high
	}
	segments, bitsLeft := splat(Load(Param("segments"), GP64())), Load(Param("valueBits"), GP64())
	reader, count, offset := newHashReader(Load(Param("hashes"), GP64())), Load(Param("count"), GP64()), GP64()
	XORQ(offset, offset)
	one, three, choicesSize, lowByte := splatNumber(1), splatNumber(3), splatNumber(64), splatNumber(0xff)
	recordSize := multiply(splat(bitsLeft), three)
	places, words := newColumn(), newColumn()

	basesLow, basesHigh := table("bases")
	blocksLow, blocksHigh := table("blocks")
	blockSize := add(shiftLeft(recordSize, 6), choicesSize)
	eachVector("locateChoices", count, func(index reg.Register) {
		hi := reader.hi(index)
		scaled := multiply(shiftRight(hi, 32), segments)
		segment := shiftRight(scaled, 32)
		blockIndex := shiftRight(multiply(scaled, pick(segment, blocksLow, blocksHigh)), 32)
		block := add(pick(segment, basesLow, basesHigh), multiply(blockIndex, blockSize))
		places.store(index, block)
		words.store(index, add(block, shiftRight(and(hi, lowByte), 2)))
	})
	words.fetch("fetchChoices", count, words, offset)

	offsetsLow, offsetsHigh := table("offsets")
	values, groups := Load(Param("values"), GP64()), splatNumber(63)
	valuesAt := func(index reg.Register) Mem { return Mem{Base: values, Index: index, Scale: 2} }
	eachVector("locateRecords", count, func(index reg.Register) {
		bucket := and(reader.hi(index), lowByte)
		choice := and(shiftRightBy(words.load(index), shiftLeft(and(bucket, three), 1)), three)
		group := and(add(bucket, pick(or(shiftLeft(shiftRight(bucket, 6), 2), choice), offsetsLow, offsetsHigh)), groups)
		places.store(index, add(add(places.load(index), choicesSize), multiply(group, recordSize)))
		VMOVDQU(xor(one, one).AsX(), valuesAt(index))
	})

	indexMask, unsure, weight, overflowed := splatNumber(overflowIndex), splatNumber(1<<15), splatNumber(1), K()
	KXORW(reg.K0, reg.K0, overflowed)
	Label("pair")
	Comment("One word holds two functions.")
	words.fetch("fetchFunctions", count, places, offset)
	eachVector("evaluate", count, func(index reg.Register) {
		lo, pair, value, isOverflow := reader.lo(index), words.load(index), ZMM(), K()
		VPMOVZXWQ(valuesAt(index), value)
		VPCMPEQQ(and(pair, indexMask), indexMask, isOverflow)
		VPORQ(unsure, value, isOverflow, value)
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
	VPSLLQ(U8(2), weight, weight)
	ADDQ(U8(6), offset)
	SUBQ(U8(2), bitsLeft)
	JGT(LabelRef("pair"))

	sure := GP8()
	KORTESTW(overflowed, overflowed)
	SETEQ(sure)
	Store(sure, Return("sure"))
	VZEROUPPER()
	RET()
}

// cuckooGuess generates the search of both buckets' tags.
func cuckooGuess() {
	const signature = "func(buckets *uint64, bucketCount int, entries, entrySize uintptr, hashes *[2]uint64, guesses *uintptr, count int)"
	TEXT("guessAVX512", 0, signature)
	Pragma("noescape")
	Doc("guessAVX512 is the vector twin of guessPortable, for 8 to 256 keys in steps of 8.")

	buckets, bucketCount := Load(Param("buckets"), GP64()), splat(Load(Param("bucketCount"), GP64()))
	entries, entrySize := splat(Load(Param("entries"), GP64())), splat(Load(Param("entrySize"), GP64()))
	reader, count := newHashReader(Load(Param("hashes"), GP64())), Load(Param("count"), GP64())
	guesses, offsets, words := column{Mem{Base: Load(Param("guesses"), GP64())}}, newColumn(), newColumn()
	// The tag is bytes 1 and 2 of Hi. This shuffle repeats it through each lane.
	const first, second = 0x0201_0201_0201_0201, 0x0a09_0a09_0a09_0a09
	repeatTag := constant("repeatTag", first, second, first, second, first, second, first, second)
	leastTag, lastSlot := splatNumber(0x0001_0001_0001_0001), splatNumber(3)

	offsetOf := func(half reg.VecVirtual) reg.VecVirtual {
		return shiftLeft(shiftRight(multiply(half, bucketCount), 32), 3)
	}
	// match returns the guesses that the fetched buckets give, and the lanes that have none.
	match := func(index reg.Register) (guess reg.VecVirtual, unmatched reg.OpmaskVirtual) {
		tags := apply(VPMAXUW, leastTag, apply(VPSHUFB, repeatTag, reader.hi(index)))
		matches, leadingZeros, equal, found := ZMM(), ZMM(), K(), K()
		guess, unmatched = ZMM(), K()
		VPCMPEQW(words.load(index), tags, equal)
		VPMOVM2W(equal, matches)
		VPTESTMQ(matches, matches, found)
		KNOTW(found, unmatched)
		VPLZCNTQ(matches, leadingZeros)
		slot := add(shiftRight(offsets.load(index), 1), apply(VPSUBQ, shiftRight(leadingZeros, 4), lastSlot))
		VPADDQ_Z(apply(VPMULLQ, entrySize, slot), entries, found, guess)
		return guess, unmatched
	}

	eachVector("locate", count, func(index reg.Register) { offsets.store(index, offsetOf(shiftRight(reader.lo(index), 32))) })
	Comment("A small burst has misses to spare, and asks for the second buckets along with the first.")
	CMPQ(count, U8(smallBurst))
	JGT(LabelRef("large"))
	eachVector("prefetchBoth", count, func(index reg.Register) {
		words.store(index, offsetOf(reader.lo(index)))
		for lane := range keysPerVector {
			for _, c := range []column{offsets, words} {
				offset := GP64()
				MOVQ(c.Offset(8*lane).Idx(index, 8), offset)
				PREFETCHT0(Mem{Base: buckets, Index: offset, Scale: 1})
			}
		}
	})
	Label("large")
	words.fetch("fetchFirst", count, offsets, buckets)
	Comment("Most keys are in their first bucket. They read it again, which costs no miss.")
	eachVector("matchFirst", count, func(index reg.Register) {
		_, unmatched := match(index)
		VMOVDQU64(offsetOf(reader.lo(index)), unmatched, offsets.Idx(index, 8))
	})
	words.fetch("fetchSecond", count, offsets, buckets)
	eachVector("matchSecond", count, func(index reg.Register) {
		guess, _ := match(index)
		guesses.store(index, guess)
	})
	VZEROUPPER()
	RET()
}
