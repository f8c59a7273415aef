package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// In the FIB, a key is in one of two cuckoo buckets, which know it by its tag: 16 bits of its hash.
// Up to smallBurst keys, all cache misses overlap, so both buckets are fetched together. With more keys
// each miss adds time, so a second bucket is fetched only if the first lacks the tag.
const smallBurst = 64

// fibBurst is the registers and per-key arrays (columns) that the stages of the FIB's search share.
type fibBurst struct {
	buckets, hashes, count reg.Register
	// For each key, the numbers of its two buckets, and its tag four times over.
	firsts, seconds, tags column
}

// fibGuessAVX2 generates partialfib's search for a key's 16-bit tag in its two cuckoo buckets, which
// gives the entry that probably holds the key. CPUs with AVX-512 run it too:
// it waits for memory, and comparing eight keys at once only delays their entries' prefetches.
func fibGuessAVX2() {
	TEXT("guessAVX2", 0,
		"func(buckets *uint64, bucketCount int, entries, entrySize uintptr, hashes *[2]uint64, guesses *uintptr, count int)")
	Pragma("noescape")
	Doc("guessAVX2 is the vector implementation of guessPortable, for 8 to 256 keys in steps of 8.",
		"If several cells have a key's tag, the two may guess different ones.")

	b := fibBurst{
		buckets: argument("buckets"), hashes: argument("hashes"), count: argument("count"),
		firsts: newColumn(), seconds: newColumn(), tags: newColumn(),
	}
	b.locateBuckets()
	b.prefetch("prefetchFirsts", b.firsts)
	CMPQ(b.count, U8(smallBurst))
	JLE(LabelRef("seconds"))
	b.dropNeedlessSeconds()
	Label("seconds")
	b.prefetch("prefetchSeconds", b.seconds)
	b.match()
	VZEROUPPER()
	RET()
}

// bucketAt returns the address of the bucket with this number.
func (b fibBurst) bucketAt(number reg.Register) Mem {
	return Mem{Base: b.buckets, Index: number, Scale: 8}
}

// locateBuckets fills the columns with each key's two buckets and its tag.
func (b fibBurst) locateBuckets() {
	// The tag is bytes 1 and 2 of Hi, and at least 1. These pick those bytes four times, from each word of a 16-byte half.
	const ofFirst, ofSecond = 0x0201_0201_0201_0201, 0x0a09_0a09_0a09_0a09
	repeatTag, leastTag := literal("repeatTag", [4]uint64{ofFirst, ofSecond, ofFirst, ofSecond}), each32(0x0001_0001)
	bucketCount := broadcast(argument("bucketCount"))
	eachVector("locateBuckets", b.count, func(index reg.Register) {
		hi, lo := loadHiWords(b.hashes, index), loadLoWords(b.hashes, index)
		b.firsts.storeWords(index, lo.shiftRight(32).times(bucketCount).shiftRight(32))
		b.seconds.storeWords(index, lo.times(bucketCount).shiftRight(32))
		b.tags.storeWords(index, hi.each(func(v ymm) ymm { return emit(VPMAXUW, leastTag, repeatTag.pickBytesFrom(v)) }))
	})
}

// prefetch prefetches the bucket that a column names for each key.
func (b fibBurst) prefetch(label string, numbers column) {
	eachVector(label, b.count, func(index reg.Register) {
		for _, number := range numbers.loadScalars(index) {
			PREFETCHT0(b.bucketAt(number))
		}
	})
}

// dropNeedlessSeconds replaces a key's second bucket with its first if the first has its tag, as it
// does for most keys. Reading the first bucket twice costs no cache miss.
func (b fibBurst) dropNeedlessSeconds() {
	eachVector("dropNeedlessSeconds", b.count, func(index reg.Register) {
		stored := b.firsts.loadScalars(index).gather(b.bucketAt)
		firsts, seconds, tags := b.firsts.loadWords(index), b.seconds.loadWords(index), b.tags.loadWords(index)
		for i := range seconds {
			unmatched := emit(VPCMPEQQ, each64(0), emit(VPCMPEQW, tags[i], stored[i]))
			seconds[i] = choose64(unmatched, seconds[i], firsts[i])
		}
		b.seconds.storeWords(index, seconds)
	})
}

// match compares a key's eight tags at once, and prefetches the entry of the first that is equal. It takes
// the keys one by one and has no branch, so that a bucket that is slow to load delays no other key's entry.
func (b fibBurst) match() {
	entries, entrySize, guesses, halfEntrySize := argument("entries"), argument("entrySize"), column{array("guesses")}, GP64()
	MOVQ(entrySize, halfEntrySize)
	SHRQ(U8(1), halfEntrySize)

	// entryAt returns entries + (bucket*4 + place)*entrySize for the first match, or nil if there is none.
	entryAt := func(bucket reg.Register, matches reg.GPVirtual) reg.Register {
		entry := GP64()
		TZCNTL(matches.As32(), entry.As32())
		ANDL(U8(0b110), entry.As32())                          // twice the place within its bucket
		LEAQ(Mem{Base: entry, Index: bucket, Scale: 8}, entry) // twice the cell
		IMULQ(halfEntrySize, entry)
		ADDQ(entries, entry)
		TESTL(matches.As32(), matches.As32())
		CMOVQEQ(matches, entry)
		return entry
	}
	eachVector("match", b.count, func(index reg.Register) {
		for word, key := range keyOfWord {
			guess := entryAt(b.compareTags(index, word))
			PREFETCHT0(Mem{Base: guess})
			PREFETCHT0(Mem{Base: guess, Index: entrySize, Scale: 1, Disp: -1})
			MOVQ(guess, guesses.at(index, key))
		}
	})
}

// compareTags returns two bits for each of a key's eight cells that has its tag, with the
// first bucket's in the low byte. It also returns the first bucket if that has any, or else the second.
func (b fibBurst) compareTags(index reg.Register, word int) (bucket reg.Register, matches reg.GPVirtual) {
	first, second, stored, equal, matches := GP64(), GP64(), XMM(), XMM(), GP64()
	MOVQ(b.firsts.at(index, word), first)
	MOVQ(b.seconds.at(index, word), second)
	VMOVQ(b.bucketAt(first), stored)
	VMOVHPS(b.bucketAt(second), stored, stored)
	VPBROADCASTQ(b.tags.at(index, word), equal)
	VPCMPEQW(stored, equal, equal)
	VPMOVMSKB(equal, matches.As32())
	TESTB(matches.As8(), matches.As8())
	CMOVQEQ(second, first)
	return first, matches
}
