package setsep

import (
	"math/bits"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/simd"
)

// A group is a few keys that share a hash function for each bit of their values. The function maps each key to a
// position in an array of 8 bits, and must separate the keys whose bit is 0 from those whose bit is 1. maxGroupSize
// is the most keys for which one is searched. Larger groups have no solution worth looking for.
const maxGroupSize = 32

// Kernel names the instructions that the tables use on this CPU: "avx512", "avx2" or "portable".
func Kernel() string { return simd.InUse().String() }

// searchPortable returns the lowest index whose hash function gives keys[:zeros] and
// keys[zeros:count] no position in common, or overflowIndex if there is none.
// Both parts must hold a key. The vector kernels give the same answers.
func searchPortable(keys *[maxGroupSize]uint64, zeros, count int) int {
	const eachByte = 0x0101_0101_0101_0101
	for first := uint32(0); first < overflowIndex; first += 8 {
		shared := positionsUnderEight(keys[:zeros], first) & positionsUnderEight(keys[zeros:count], first)
		// This marks the lowest zero byte, and none below it.
		if zeroBytes := (shared - eachByte) &^ shared & (eachByte << 7); zeroBytes != 0 {
			return int(first) + bits.TrailingZeros64(zeroBytes)/8
		}
	}
	return overflowIndex
}

// positionsUnderEight returns what positions would for each of the eight indexes from first on, a byte for each.
// From one index to the next, the hash of a key grows by its G2, which is the key's upper half.
func positionsUnderEight(keys []uint64, first uint32) (taken uint64) {
	for _, key := range keys {
		g2 := uint32(key >> 32)
		a := uint32(key) + first*g2
		b, c, d := a+g2, a+2*g2, a+3*g2
		lower := uint64(0x1<<(a>>29) | 0x100<<(b>>29) | 0x1_0000<<(c>>29) | 0x100_0000<<(d>>29))
		a, b, c, d = a+4*g2, b+4*g2, c+4*g2, d+4*g2
		upper := uint64(0x1<<(a>>29) | 0x100<<(b>>29) | 0x1_0000<<(c>>29) | 0x100_0000<<(d>>29))
		taken |= upper<<32 | lower
	}
	return taken
}

// separates reports whether the hash function with this index gives the two sets of keys no position in common.
func separates(zeros, ones []uint64, index uint16) bool {
	return positions(zeros, index)&positions(ones, index) == 0
}

// positions returns a bit for each position of the 8-bit array that a key takes, under the hash function with this index.
func positions(keys []uint64, index uint16) (taken uint8) {
	for _, key := range keys {
		taken |= 1 << position(key, index)
	}
	return taken
}

// solve writes hash functions to a group's record that map every entry to its value. If there are none, it marks the
// record overflowed. It keeps a function that still separates the keys, which spares about half the searches.
func (r record) solve(entries []gpt.Entry) {
	if len(entries) > maxGroupSize {
		r.setOverflowed()
		return
	}
	if r.overflowed() {
		clear(r)
	}
	var keys [maxGroupSize]uint64
	for bit := range len(r) / functionSize {
		zeros := partition(&keys, entries, bit)
		index := r.index(bit)
		array := positions(keys[zeros:len(entries)], index)
		if array&positions(keys[:zeros], index) != 0 {
			found := search(&keys, zeros, len(entries))
			if found == overflowIndex {
				r.setOverflowed()
				return
			}
			index = uint16(found)
			array = positions(keys[zeros:len(entries)], index)
		}
		r.setFunction(bit, index, array)
	}
}

// partition fills keys with the low words of the entries' hashes, first those whose value has bit clear, and
// returns how many those are. It writes each key to both ends, since a branch on a random bit would mispredict.
func partition(keys *[maxGroupSize]uint64, entries []gpt.Entry, bit int) (zeros int) {
	last := len(entries) - 1
	for i := range entries {
		one := int(entries[i].Value >> bit & 1)
		keys[zeros], keys[last] = entries[i].Hash.Lo, entries[i].Hash.Lo
		zeros += 1 - one
		last -= one
	}
	return zeros
}
