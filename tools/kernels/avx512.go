package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// These helpers let an AVX-512 kernel read as expressions on eight keys, in 64-bit lanes.

// constant returns a vector of the given lanes.
func constant(name string, lanes ...uint64) reg.VecVirtual {
	data, vector := GLOBL(name, RODATA|NOPTR), ZMM()
	for i, lane := range lanes {
		DATA(8*i, U64(lane))
	}
	VMOVDQU64(data, vector)
	return vector
}

// splat returns a vector with one word in every lane.
func splat(scalar Op) reg.VecVirtual {
	vector := ZMM()
	VPBROADCASTQ(scalar, vector)
	return vector
}

// splatNumber returns a vector with a constant in every lane.
func splatNumber(number uint64) reg.VecVirtual {
	scalar := GP64()
	MOVQ(U64(number), scalar)
	return splat(scalar)
}

// apply emits a three-operand instruction whose result goes to a new vector. Its sources are in Go's order, the reverse of Intel's.
func apply(instruction func(...Op), right, left Op) reg.VecVirtual {
	result := ZMM()
	instruction(right, left, result)
	return result
}

func add(a, b Op) reg.VecVirtual               { return apply(VPADDQ, b, a) }
func and(a, b Op) reg.VecVirtual               { return apply(VPANDQ, b, a) }
func or(a, b Op) reg.VecVirtual                { return apply(VPORQ, b, a) }
func xor(a, b Op) reg.VecVirtual               { return apply(VPXORQ, b, a) }
func shiftLeft(a Op, by uint8) reg.VecVirtual  { return apply(VPSLLQ, U8(by), a) }
func shiftRight(a Op, by uint8) reg.VecVirtual { return apply(VPSRLQ, U8(by), a) }
func shiftLeftBy(a, by Op) reg.VecVirtual      { return apply(VPSLLVQ, by, a) }
func subtract(a, b Op) reg.VecVirtual          { return apply(VPSUBQ, b, a) }
func shiftRightBy(a, by Op) reg.VecVirtual     { return apply(VPSRLVQ, by, a) }

// multiply returns the 64-bit products of the low 32 bits of each lane.
func multiply(a, b Op) reg.VecVirtual { return apply(VPMULUDQ, b, a) }

// pick looks each lane of indexes up in a table of 16 words, which is in the two vectors low and high.
func pick(indexes reg.VecVirtual, low, high Op) reg.VecVirtual {
	result := ZMM()
	VMOVDQA64(indexes, result)
	VPERMI2Q(high, low, result)
	return result
}

// hashReader loads the Hi or the Lo words from an array of 128-bit key hashes, each of which is those two words.
type hashReader struct {
	hashes    reg.Register
	even, odd reg.VecVirtual // the indexes of the Hi words, and of the Lo words, in eight hashes
}

func newHashReader(hashes reg.Register) hashReader {
	even := constant("evenLanes", 0, 2, 4, 6, 8, 10, 12, 14)
	return hashReader{hashes, even, add(even, splatNumber(1))}
}

// at returns the same word of the eight hashes from index on. word is r.even or r.odd.
func (r hashReader) at(index reg.Register, word reg.VecVirtual) reg.VecVirtual {
	offset, first := GP64(), ZMM()
	LEAQ(Mem{Base: index, Index: index, Scale: 1}, offset)
	VMOVDQU64(Mem{Base: r.hashes, Index: offset, Scale: 8}, first)
	return pick(word, first, Mem{Base: r.hashes, Index: offset, Scale: 8, Disp: 64})
}

func (r hashReader) hi(index reg.Register) reg.VecVirtual { return r.at(index, r.even) }
func (r hashReader) lo(index reg.Register) reg.VecVirtual { return r.at(index, r.odd) }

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
			MOVQ(addresses.at(index, lane), word)
			MOVQ(Mem{Base: offset, Index: word, Scale: 1}, word)
			MOVQ(word, c.at(index, lane))
		}
	})
}
