package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// This file generates the AVX-512 lookups of three data structures for the global partition table: Othello, Ludo and
// the Filtable. In each, a segment (the table's part for one range of the key hashes) is an array of bits.

// These constants repeat the geometry of an Othello block in package forest: how many cells its arrays A and B have,
// and the size of its hash seed.
const cellsA, cellsB, seedBits = 168, 128, 8

// bitLookup has the registers that such a lookup uses throughout. The lookup alternates between passes, which
// compute a position for each key, and fetches, which load the bits there. A position counts bits from the address 0.
type bitLookup struct {
	hashReader
	count, values, zero  reg.Register
	segments, one, seven reg.VecVirtual
}

// newBitLookup starts a kernel. The kernel's arguments are arrays from mirror.Directory, with a word for each segment:
// the arrays that all three structures have, and those named in columns.
func newBitLookup(columns string) *bitLookup {
	TEXT("lookupAVX512", 0,
		"func(bases, "+columns+", valueBits, filterBits *[16]uint64, segments int, hashes *[2]uint64, values *uint16, count int)")
	Pragma("noescape")
	Doc("lookupAVX512 is the vector implementation of lookupPortable, for 8 to 256 keys in steps of 8.")
	k := &bitLookup{hashReader: newHashReader(argument("hashes")), zero: GP64()}
	k.count, k.values = argument("count"), argument("values")
	k.segments, k.one, k.seven = splat(argument("segments")), splatNumber(1), splatNumber(7)
	XORQ(k.zero, k.zero)
	return k
}

// keyVector is the eight keys that a pass is working on.
type keyVector struct {
	*bitLookup
	index   reg.Register   // of the first key
	hi, lo  reg.VecVirtual // the words of the hashes
	scaled  reg.VecVirtual // the segment in the high half, and how far into it the key is in the low half
	segment reg.VecVirtual
}

// pass emits a loop over all keys, in which body emits the work for one vector.
func (k *bitLookup) pass(label string, body func(keyVector)) {
	eachVector(label, k.count, func(index reg.Register) {
		v := keyVector{bitLookup: k, index: index, hi: k.hi(index), lo: k.lo(index)}
		v.scaled = multiply(shiftRight(v.hi, 32), k.segments)
		v.segment = shiftRight(v.scaled, 32)
		body(v)
	})
}

// ofSegment reads the directory's column of this name, at each key's segment.
func (v keyVector) ofSegment(name string) reg.VecVirtual {
	address, low := argument(name), ZMM()
	VMOVDQU64(Mem{Base: address}, low)
	return pick(v.segment, low, Mem{Base: address, Disp: 64})
}

// start returns the position of each key's segment.
func (v keyVector) start() reg.VecVirtual { return shiftLeft(v.ofSegment("bases"), 3) }

// blockAmong returns each key's block, in a segment of count blocks.
func (v keyVector) blockAmong(count Op) reg.VecVirtual {
	return shiftRight(multiply(v.scaled, count), 32)
}

// lowMask returns a mask of this many low bits in each lane.
func (v keyVector) lowMask(bits Op) reg.VecVirtual { return subtract(shiftLeftBy(v.one, bits), v.one) }

// valuesAt returns the address of the keys' values.
func (v keyVector) valuesAt() Mem { return Mem{Base: v.values, Index: v.index, Scale: 2} }

// storeValues stores the low bits of content as the values, or gpt.Absent where the low filterBits of mismatches are not 0.
func (v keyVector) storeValues(content, mismatches reg.VecVirtual) {
	value, isAbsent := and(content, v.lowMask(v.ofSegment("valueBits"))), K()
	VPTESTMQ(mismatches, v.lowMask(v.ofSegment("filterBits")), isAbsent)
	VPTERNLOGQ(U8(0xff), value, value, isAbsent, value)
	VPMOVQW(value, v.valuesAt())
}

// reads is one load for each key. words first has the address of the position's byte, and after a fetch the word there.
type reads struct{ positions, words column }

func newReads() reads { return reads{newColumn(), newColumn()} }

// locate records the position that each key will read.
func (v keyVector) locate(r reads, position reg.VecVirtual) {
	r.positions.store(v.index, position)
	r.words.store(v.index, shiftRight(position, 3))
}

// fetch loads the word at every key's position.
func (k *bitLookup) fetch(label string, r reads) { r.words.fetch(label, k.count, r.words, k.zero) }

// read returns the fetched bits, shifted so that each key's position is the lowest bit.
func (v keyVector) read(r reads) reg.VecVirtual {
	return shiftRightBy(r.words.load(v.index), and(r.positions.load(v.index), v.seven))
}

// end finishes the kernel.
func (k *bitLookup) end() {
	VZEROUPPER()
	RET()
}

// forestLookup generates Othello's lookup. It reads the seed of a key's block, and then XORs the two cells that the seed picks.
func forestLookup() {
	k, a, b := newBitLookup("blocks"), newReads(), newReads()
	k.pass("locateSeeds", func(v keyVector) { v.locate(a, add(v.start(), shiftLeft(v.blockAmong(v.ofSegment("blocks")), 3))) })
	k.fetch("fetchSeeds", a)

	lowByte, countA, lastB, perBlock := splatNumber(0xff), splatNumber(cellsA), splatNumber(cellsB-1), splatNumber(cellsA+cellsB)
	k.pass("locateCells", func(v keyVector) {
		blocks, width := v.ofSegment("blocks"), add(v.ofSegment("valueBits"), v.ofSegment("filterBits"))
		block := add(add(v.start(), shiftLeft(blocks, 3)), multiply(v.blockAmong(blocks), multiply(width, perBlock)))
		x := apply(VPMULLQ, v.lo, or(shiftLeft(and(a.words.load(v.index), lowByte), 16), k.one))
		v.locate(a, add(block, multiply(shiftRight(multiply(shiftRight(x, 48), countA), 16), width)))
		v.locate(b, add(block, multiply(add(and(shiftRight(x, 25), lastB), countA), width)))
	})
	k.fetch("fetchA", a)
	k.fetch("fetchB", b)

	k.pass("combine", func(v keyVector) {
		first, second, valueBits := v.read(a), v.read(b), v.ofSegment("valueBits")
		wrongFingerprint := apply(VPANDNQ, xor(shiftRightBy(xor(first, second), valueBits), xor(v.hi, v.lo)), k.one)
		unused := apply(VPANDNQ, k.one, shiftRightBy(and(first, second), valueBits))
		v.storeValues(xor(first, second), or(wrongFingerprint, unused))
	})
	k.end()
}

// ludoLookup generates the second half of Ludo's lookup. On entry, values has the locator's choice of bucket
// for each key. The kernel reads that bucket's seed, and then the field that the seed picks.
func ludoLookup() {
	k, r := newBitLookup("blocks, buckets"), newReads()
	locatorBlock, seedSize, three, lastSeed := splatNumber(seedBits+cellsA+cellsB), splatNumber(5), splatNumber(3), splatNumber(31)
	fieldBits := func(v keyVector) reg.VecVirtual { return add(v.ofSegment("valueBits"), v.ofSegment("filterBits")) }
	k.pass("locateBuckets", func(v keyVector) {
		side, isSecond, random := ZMM(), K(), ZMM()
		VPMOVZXWQ(v.valuesAt(), side)
		VPTESTMQ(side, side, isSecond)
		VPBLENDMQ(v.hi, v.scaled, isSecond, random)
		bucket := shiftRight(multiply(random, v.ofSegment("buckets")), 32)
		v.locate(
			r,
			add(add(v.start(), multiply(v.ofSegment("blocks"), locatorBlock)), multiply(bucket, add(shiftLeft(fieldBits(v), 2), seedSize))),
		)
	})
	k.fetch("fetchSeeds", r)
	k.pass("locateFields", func(v keyVector) {
		field := and(shiftRightBy(v.lo, shiftLeft(and(v.read(r), lastSeed), 1)), three)
		v.locate(r, add(add(r.positions.load(v.index), seedSize), multiply(field, fieldBits(v))))
	})
	k.fetch("fetchFields", r)
	k.pass("check", func(v keyVector) {
		field := v.read(r)
		v.storeValues(field, xor(shiftRightBy(field, v.ofSegment("valueBits")), xor(v.hi, v.lo)))
	})
	k.end()
}

// filtableLookup generates the lookup in the Filtable's first level. It searches a key's two buckets
// for its tag, a few bits of its hash, and reads the value that goes with the tag.
func filtableLookup() {
	k, sides, values, missing := newBitLookup("buckets, secondBuckets"), [2]reads{newReads(), newReads()}, newReads(), newColumn()
	scatter := splatNumber(0x9e3779b1)
	tagOf := func(v keyVector) reg.VecVirtual {
		return add(shiftRight(multiply(v.lo, v.lowMask(v.ofSegment("filterBits"))), 32), k.one)
	}
	k.pass("locateBuckets", func(v keyVector) {
		buckets, spread := v.ofSegment("buckets"), multiply(tagOf(v), scatter)
		first := v.blockAmong(buckets)
		other := subtract(shiftRight(multiply(multiply(xor(spread, apply(VPSRLD, U8(16), spread)), scatter), buckets), 32), first)
		other = add(other, and(buckets, apply(VPSRAQ, U8(63), other)))
		// The first level follows the second level's hashes, which take 512 bits a bucket. A bucket has four cells.
		start := add(v.start(), shiftLeft(v.ofSegment("secondBuckets"), 9))
		size := shiftLeft(add(v.ofSegment("valueBits"), v.ofSegment("filterBits")), 2)
		v.locate(sides[0], add(start, multiply(first, size)))
		v.locate(sides[1], add(start, multiply(other, size)))
	})
	k.fetch("fetchFirst", sides[0])
	k.fetch("fetchOther", sides[1])

	k.pass("match", func(v keyVector) {
		tag, tagBits, valueBits := tagOf(v), v.ofSegment("filterBits"), v.ofSegment("valueBits")
		mask, found, unmatched := v.lowMask(tagBits), v.start(), or(k.one, k.one)
		for _, side := range sides {
			tags, valueAt := v.read(side), add(side.positions.load(v.index), shiftLeft(tagBits, 2))
			for range 4 {
				open, matches := K(), K()
				VPTESTMQ(unmatched, unmatched, open)
				VPCMPEQQ(and(tags, mask), tag, open, matches)
				VMOVDQA64(valueAt, matches, found)
				VPXORQ(unmatched, unmatched, matches, unmatched)
				tags, valueAt = shiftRightBy(tags, tagBits), add(valueAt, valueBits)
			}
		}
		v.locate(values, found)
		missing.store(v.index, unmatched)
	})
	k.fetch("fetchValues", values)
	k.pass("answer", func(v keyVector) { v.storeValues(v.read(values), missing.load(v.index)) })
	k.end()
}
