package main

import (
	"fmt"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// These helpers let an AVX2 kernel read as expressions on eight keys. A value of 32 bits
// takes one vector, and a word of 64 bits takes two. AVX2 shuffles cheaply only within each
// half of a vector, so the keys stay in the order in which loading leaves them:
//
//	ymm:   | 0 | 2 | 4 | 6 || 1 | 3 | 5 | 7 |
//	words: |   0   |   2   ||   1   |   3   |
//	       |   4   |   6   ||   5   |   7   |

// ymm is a vector in a register, or a constant one in memory.
type ymm struct{ Op }

// words is two vectors that have 64 bits for each of eight keys.
type words [2]ymm

// keyOfWord says which key each of the eight words belongs to, in the order shown above.
var keyOfWord = [keysPerVector]int{0, 2, 1, 3, 4, 6, 5, 7}

// constants has the vectors that the package's data holds so far, by name.
var constants = map[string]Mem{}

// literal returns a constant vector. It stays in memory, since AVX2 has only 16 registers.
func literal(name string, lanes [4]uint64) ymm {
	if _, declared := constants[name]; !declared {
		constants[name] = GLOBL(name, RODATA|NOPTR)
		for i, lane := range lanes {
			DATA(8*i, U64(lane))
		}
	}
	return ymm{constants[name]}
}

// each64 returns a constant with n in every lane of 64 bits. eachByte, eachWord and each32 do so for their widths.
func each64(n uint64) ymm { return literal(fmt.Sprintf("each64_%x", n), [4]uint64{n, n, n, n}) }

func eachByte(n uint8) ymm { return each32(uint32(n) * 0x0101_0101) }

func eachWord(n uint64) words { return words{each64(n), each64(n)} }

func each32(n uint32) ymm {
	pair := packLanes32(uint64(n), uint64(n))
	return literal(fmt.Sprintf("each32_%x", n), [4]uint64{pair, pair, pair, pair})
}

// emit emits an instruction whose result goes to a new register. Its sources are in Go's order, which is the reverse of Intel's.
func emit[Instruction func(...Op) | func(a, b Op) | func(a, b, c Op) | func(a, b, c, d Op)](instruction Instruction, sources ...Op) ymm {
	result := YMM()
	for i, source := range sources {
		if vector, is := source.(ymm); is {
			sources[i] = vector.Op
		}
	}
	switch run := any(instruction).(type) {
	case func(...Op):
		run(append(sources, result)...)
	case func(a, b Op):
		run(sources[0], result)
	case func(a, b, c Op):
		run(sources[0], sources[1], result)
	case func(a, b, c, d Op):
		run(sources[0], sources[1], sources[2], result)
	}
	return ymm{result}
}

func load(from Op) ymm     { return emit(VMOVDQU, from) }
func (v ymm) store(to Mem) { VMOVDQU(v.Op, to) }
func (v ymm) set(from ymm) { VMOVDQA(from.Op, v.Op) }

// store16 writes values that are below 1<<16, in the keys' own order.
func (v ymm) store16(to Mem) {
	packed := XMM()
	VEXTRACTI128(U8(1), v.shiftLeft32(16).Op, packed)
	VPOR(v.Op.(reg.VecVirtual).AsX(), packed, packed)
	VMOVDQU(packed, to)
}

// broadcast fills a vector with 32 bits from memory or from a general register.
func broadcast(from Op) ymm {
	if scalar, is := from.(reg.GPVirtual); is { // only AVX-512 broadcasts from there
		from = XMM()
		VMOVD(scalar.As32(), from)
	}
	return emit(VPBROADCASTD, from)
}

// These emit one instruction each. The number in a name is the width of the lanes, in bits.

func (v ymm) and(w ymm) ymm             { return emit(VPAND, w, v) }
func (v ymm) or(w ymm) ymm              { return emit(VPOR, w, v) }
func (v ymm) xor(w ymm) ymm             { return emit(VPXOR, w, v) }
func (v ymm) add32(w ymm) ymm           { return emit(VPADDD, w, v) }
func (v ymm) add64(w ymm) ymm           { return emit(VPADDQ, w, v) }
func (v ymm) equal32(w ymm) ymm         { return emit(VPCMPEQD, w, v) }
func (v ymm) shiftLeft32(by uint8) ymm  { return emit(VPSLLD, U8(by), v) }
func (v ymm) shiftRight32(by uint8) ymm { return emit(VPSRLD, U8(by), v) }
func (v ymm) shiftRight64(by uint8) ymm { return emit(VPSRLQ, U8(by), v) }
func (v ymm) shiftRightBy32(by ymm) ymm { return emit(VPSRLVD, by, v) }

// multiply32 gives the low 32 bits of each product.
func (v ymm) multiply32(w ymm) ymm { return emit(VPMULLD, w, v) }

// pickBytesFrom looks each byte up in a table of 16, which both halves of table must hold.
func (v ymm) pickBytesFrom(table ymm) ymm { return emit(VPSHUFB, v, table) }

// whereNonzero clears the bytes for which mask has 0. No byte of mask may be negative.
func (v ymm) whereNonzero(mask ymm) ymm { return emit(VPSIGNB, mask, v) }

// choose64 takes a word from ifSet where mask has ones, and from otherwise elsewhere.
func choose64(mask, ifSet, otherwise ymm) ymm { return emit(VBLENDVPD, mask, ifSet, otherwise) }

// pickFrom looks each lane up in a table of 16 values of 32 bits.
func (v ymm) pickFrom(table Mem) ymm {
	inUpperEight := v.shiftLeft32(28) // bit 3 becomes the sign, by which the blend chooses
	return emit(VBLENDVPS, inUpperEight, emit(VPERMD, table.Offset(32), v), emit(VPERMD, table, v))
}

// join makes words of 64 bits from their low and high halves.
func join(low, high ymm) words {
	return words{emit(VPUNPCKLDQ, high, low), emit(VPUNPCKHDQ, high, low)}
}

// asWords widens values for multiply and times. The high halves are not zero, but those two ignore them.
func (v ymm) asWords() words { return join(v, v) }

func (w words) lowHalves() ymm  { return emit(VSHUFPS, U8(0b10_00_10_00), w[1], w[0]) }
func (w words) highHalves() ymm { return emit(VSHUFPS, U8(0b11_01_11_01), w[1], w[0]) }

// each applies f to both vectors.
func (w words) each(f func(ymm) ymm) words { return words{f(w[0]), f(w[1])} }

func (w words) add(x words) words  { return words{w[0].add64(x[0]), w[1].add64(x[1])} }
func (w words) and(mask ymm) words { return words{w[0].and(mask), w[1].and(mask)} }

// multiply returns the 64-bit products of the words' low halves.
func (w words) multiply(x words) words {
	return words{emit(VPMULUDQ, x[0], w[0]), emit(VPMULUDQ, x[1], w[1])}
}

// times is multiply with the same factor for both vectors.
func (w words) times(factor ymm) words { return w.multiply(words{factor, factor}) }

func (w words) shiftRight(by uint8) words { return words{w[0].shiftRight64(by), w[1].shiftRight64(by)} }

// hashesAt returns the address of the eight hashes from index on. A hash is two 64-bit words, Hi and Lo.
func hashesAt(hashes, index reg.Register) Mem {
	offset := GP64()
	LEAQ(Mem{Base: index, Index: index, Scale: 1}, offset)
	return Mem{Base: hashes, Index: offset, Scale: 8}
}

// loadWords loads the same word of eight hashes. The unpack instruction picks Hi or Lo.
func loadWords(unpack func(...Op), at Mem) words {
	return words{emit(unpack, at.Offset(32), load(at)), emit(unpack, at.Offset(96), load(at.Offset(64)))}
}

// loadHiWords loads the Hi words of the eight hashes from index on.
func loadHiWords(hashes, index reg.Register) words {
	return loadWords(VPUNPCKLQDQ, hashesAt(hashes, index))
}

// loadLoWords loads the Lo words of the eight hashes from index on.
func loadLoWords(hashes, index reg.Register) words {
	return loadWords(VPUNPCKHQDQ, hashesAt(hashes, index))
}

// storeHashes writes eight hashes from index on, given their Hi and Lo words.
func storeHashes(hashes, index reg.Register, hi, lo words) {
	at := hashesAt(hashes, index)
	for i := range hi {
		emit(VPUNPCKLQDQ, lo[i], hi[i]).store(at.Offset(64 * i))
		emit(VPUNPCKHQDQ, lo[i], hi[i]).store(at.Offset(64*i + 32))
	}
}

func (c column) storeWords(index reg.Register, w words) {
	w[0].store(c.at(index, 0))
	w[1].store(c.at(index, 4))
}

func (c column) loadWords(index reg.Register) words {
	return words{load(c.at(index, 0)), load(c.at(index, 4))}
}

// gather loads a word for each scalar, from the memory that address makes of it. It broadcasts
// and blends, since AMD's gather instruction is slow.
func (all scalars) gather(address func(reg.Register) Mem) (w words) {
	at := func(word int) ymm { return emit(VPBROADCASTQ, address(all[word])) }
	for i := range w {
		lower := emit(VPBLENDD, U8(0b0000_1100), at(4*i+1), at(4*i))
		upper := emit(VPBLENDD, U8(0b1100_0000), at(4*i+3), at(4*i+2))
		w[i] = emit(VPBLENDD, U8(0b1111_0000), upper, lower)
	}
	return w
}
