package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// smallBurst is the most keys for which a stage takes about one miss's time, however many misses it has.
const smallBurst = 64

// fibBurst is what the stages of the FIB's search share.
type fibBurst struct {
	buckets, hashes, count reg.Register
	// For each key, the numbers of its two buckets, and its tag four times over.
	firsts, seconds, tags column
}

// fibGuessAVX2 generates the search of both buckets' tags. CPUs with AVX-512 run it too:
// it waits for memory, and comparing eight keys at once only delays their entries' prefetches.
func fibGuessAVX2() {
	TEXT("guessAVX2", 0,
		"func(buckets *uint64, bucketCount int, entries, entrySize uintptr, hashes *[2]uint64, guesses *uintptr, count int)")
	Pragma("noescape")
	Doc("guessAVX2 is the vector twin of guessPortable, for 8 to 256 keys in steps of 8.")

	b := fibBurst{argument("buckets"), argument("hashes"), argument("count"), newColumn(), newColumn(), newColumn()}
	b.locateBuckets()
	b.prefetch("prefetchFirsts", b.firsts)
	Comment("A small burst waits for one miss however many it has. A large one is limited by their number.")
	CMPQ(b.count, U8(smallBurst))
	JLE(LabelRef("seconds"))
	b.dropNeedlessSeconds()
	Label("seconds")
	b.prefetch("prefetchSeconds", b.seconds)
	b.match()
	VZEROUPPER()
	RET()
}

func (b fibBurst) bucketAt(number reg.Register) Mem {
	return Mem{Base: b.buckets, Index: number, Scale: 8}
}

func (b fibBurst) locateBuckets() {
	// The tag is bytes 1 and 2 of Hi, and at least 1.
	const even, odd = 0x0201_0201_0201_0201, 0x0a09_0a09_0a09_0a09
	repeatTag, leastTag := literal("tagShuffle", [4]uint64{even, odd, even, odd}), each32(0x0001_0001)
	bucketCount := broadcast(argument("bucketCount"))
	eachVector("locateBuckets", b.count, func(index reg.Register) {
		hi, lo := loadHis(b.hashes, index), loadLos(b.hashes, index)
		b.firsts.storeWords(index, lo.shiftRight(32).times(bucketCount).shiftRight(32))
		b.seconds.storeWords(index, lo.times(bucketCount).shiftRight(32))
		b.tags.storeWords(index, hi.each(func(v ymm) ymm { return emit(VPMAXUW, leastTag, emit(VPSHUFB, repeatTag, v)) }))
	})
}

func (b fibBurst) prefetch(label string, numbers column) {
	eachVector(label, b.count, func(index reg.Register) {
		for _, number := range numbers.loadScalars(index) {
			PREFETCHT0(b.bucketAt(number))
		}
	})
}

// dropNeedlessSeconds has a key read its first bucket twice if its tag is there, as most are. That costs no miss.
func (b fibBurst) dropNeedlessSeconds() {
	eachVector("dropNeedlessSeconds", b.count, func(index reg.Register) {
		stored := b.firsts.loadScalars(index).gather(b.bucketAt)
		firsts, seconds, tags := b.firsts.loadWords(index), b.seconds.loadWords(index), b.tags.loadWords(index)
		for i := range seconds {
			unmatched := emit(VPCMPEQQ, each64(0), emit(VPCMPEQW, tags[i], stored[i]))
			seconds[i] = emit(VBLENDVPD, unmatched, seconds[i], firsts[i])
		}
		b.seconds.storeWords(index, seconds)
	})
}

// match compares a key's eight tags at once, and prefetches the entry of the first that is equal. It takes
// the keys one by one and has no branch, so that a bucket that is slow to come holds up no other key's entry.
func (b fibBurst) match() {
	entries, entrySize, guesses, halfEntrySize := argument("entries"), argument("entrySize"), column{array("guesses")}, GP64()
	RORXQ(U8(1), entrySize, halfEntrySize)
	eachVector("match", b.count, func(index reg.Register) {
		for word, key := range keyOfWord {
			bucket, second, stored, equal, matches, guess := GP64(), GP64(), XMM(), XMM(), GP64(), GP64()
			MOVQ(b.firsts.at(index, word), bucket)
			MOVQ(b.seconds.at(index, word), second)
			VMOVQ(b.bucketAt(bucket), stored)
			VMOVHPS(b.bucketAt(second), stored, stored)
			VPBROADCASTQ(b.tags.at(index, word), equal)
			VPCMPEQW(stored, equal, equal)
			VPMOVMSKB(equal, matches.As32()) // two bits a tag, and the first bucket's in the low byte

			TESTB(matches.As8(), matches.As8())
			CMOVQEQ(second, bucket)
			TZCNTL(matches.As32(), guess.As32())
			ANDL(U8(0b110), guess.As32())
			LEAQ(Mem{Base: guess, Index: bucket, Scale: 8}, guess) // twice the slot
			IMULQ(halfEntrySize, guess)
			ADDQ(entries, guess)
			TESTL(matches.As32(), matches.As32())
			CMOVQEQ(matches, guess) // nil

			PREFETCHT0(Mem{Base: guess})
			PREFETCHT0(Mem{Base: guess, Index: entrySize, Scale: 1, Disp: -1})
			MOVQ(guess, guesses.at(index, key))
		}
	})
}
