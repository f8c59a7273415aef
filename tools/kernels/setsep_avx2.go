package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// setsepBurst is the state that the stages of the AVX2 lookup in SetSep, the default global partition table, share.
type setsepBurst struct {
	hashes, count, valueBits reg.Register
	recordSize               ymm
	// For each key, the address of its block, and of what the next stage reads there.
	blocks, addresses column
}

// setsepLookupAVX2 generates SetSep's lookup of a burst of keys. A key's bucket has a choice of group, and that group's record
// has a hash function for each value bit. Each stage ends by prefetching what the next one reads, for the whole burst.
func setsepLookupAVX2() {
	TEXT("lookupAVX2", 0, "func(basesLow, basesHigh, blocks *[16]uint32, offsets *[16]uint8, "+
		"segments, valueBits int, hashes *[2]uint64, values *uint16, count int) (resolved bool)")
	Pragma("noescape")
	Doc("lookupAVX2 is the vector implementation of lookupPortable, for 8 to 256 keys in steps of 8.")

	b := setsepBurst{hashes: argument("hashes"), count: argument("count"), valueBits: argument("valueBits")}
	b.recordSize = broadcast(b.valueBits).multiply32(each32(functionSize))
	b.blocks, b.addresses = newColumn(), newColumn()
	b.locateChoices()
	b.locateRecords()
	overflowed, resolved := b.evaluate(), GP8()
	VPTEST(overflowed.Op, overflowed.Op)
	SETEQ(resolved)
	Store(resolved, Return("resolved"))
	VZEROUPPER()
	RET()
}

// locateChoices finds each key's block, and the four bytes that hold its bucket's choice.
func (b setsepBurst) locateChoices() {
	segments, blockSize := broadcast(argument("segments")), b.recordSize.multiply32(each32(groupsPerBlock)).add32(each32(choicesSize))
	basesLow, basesHigh, blockCounts := array("basesLow"), array("basesHigh"), array("blocks")
	eachVector("locateChoices", b.count, func(index reg.Register) {
		hi := loadHiWords(b.hashes, index)
		scaled := hi.shiftRight(32).times(segments)
		segment := scaled.highHalves()
		blockIndex := scaled.multiply(segment.pickFrom(blockCounts).asWords()).shiftRight(32)
		block := join(segment.pickFrom(basesLow), segment.pickFrom(basesHigh)).add(blockIndex.times(blockSize))
		b.blocks.storeWords(index, block)
		choicesOffset := hi.shiftRight(2).and(each64(0b11_1100)) // bucket/16*4
		b.addresses.storeWords(index, block.add(choicesOffset))
	})
	eachVector("prefetchChoices", b.count, func(index reg.Register) {
		for _, choices := range b.addresses.loadScalars(index) {
			PREFETCHT0(Mem{Base: choices})
		}
	})
}

// locateRecords turns each choice into a group, and finds that group's record.
func (b setsepBurst) locateRecords() {
	candidateOffsets := emit(VBROADCASTI128, array("offsets"))
	eachVector("locateRecords", b.count, func(index reg.Register) {
		bucket := loadHiWords(b.hashes, index).lowHalves() // in the low byte
		choices := b.addresses.loadScalars(index).gather(func(at reg.Register) Mem { return Mem{Base: at} }).lowHalves()
		shift := bucket.add32(bucket).and(each32(0b1_1110)) // bucket%16*2
		choice := choices.shiftRightBy32(shift).and(each32(0b11))
		row := bucket.shiftRight32(4).and(each32(0b1100))        // bucket/64*4
		offset := row.or(choice).pickBytesFrom(candidateOffsets) // in the low byte
		group := bucket.add32(offset).and(each32(groupsPerBlock - 1))
		b.addresses.storeWords(index, b.blocks.loadWords(index).add(group.asWords().times(b.recordSize)).add(eachWord(choicesSize)))
	})
	Comment("A record may straddle two cache lines.")
	recordSize := GP64()
	IMUL3Q(U8(functionSize), b.valueBits, recordSize)
	eachVector("prefetchRecords", b.count, func(index reg.Register) {
		for _, record := range b.addresses.loadScalars(index) {
			PREFETCHT0(Mem{Base: record})
			PREFETCHT0(Mem{Base: record, Index: recordSize, Scale: 1, Disp: -1})
		}
	})
}

// evaluate applies each record's functions, last to first, and stores the values.
// Its result is not zero if a key's group has overflowed. That key's value is 0xffff.
func (b setsepBurst) evaluate() (anyOverflowed ymm) {
	values, lastPair := argument("values"), GP64()
	Comment("lastPair = (valueBits-1)/2*2 * functionSize")
	LEAQ(Mem{Base: b.valueBits, Disp: -1}, lastPair)
	ANDQ(I8(-2), lastPair)
	IMUL3Q(U8(functionSize), lastPair, lastPair)
	one, indexMask := load(each32(1)), load(each32(overflowIndex))
	valueMask := emit(VPSUBD, one, emit(VPSLLVD, broadcast(b.valueBits), one)) // an odd width's last pair has a bit too many
	anyOverflowed = one.xor(one)

	eachVector("evaluate", b.count, func(index reg.Register) {
		lo := loadLoWords(b.hashes, index)
		g1, g2 := lo.lowHalves(), lo.highHalves()
		appendBit := func(value, function ymm) ymm {
			position := function.and(indexMask).multiply32(g2).add32(g1).shiftRight32(29)
			return value.add32(value).or(function.shiftRight32(16).shiftRightBy32(position).and(one))
		}
		records, value, offset := b.addresses.loadScalars(index), one.xor(one), GP64()
		MOVQ(lastPair, offset)
		Label("pair")
		Comment("One word holds two functions.")
		pair := records.gather(func(record reg.Register) Mem { return Mem{Base: record, Index: offset, Scale: 1} })
		first, second := pair.lowHalves(), pair.shiftRight(8*functionSize).lowHalves()
		value.set(appendBit(appendBit(value, second), first))
		SUBQ(U8(2*functionSize), offset)
		JGE(LabelRef("pair"))

		overflowed := first.and(indexMask).equal32(indexMask)
		anyOverflowed.set(anyOverflowed.or(overflowed))
		value.and(valueMask).or(overflowed.shiftRight32(16)).store16(Mem{Base: values, Index: index, Scale: 2})
	})
	return anyOverflowed
}
