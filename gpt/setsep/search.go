package setsep

import "github.com/bricks/bricks/gpt"

// maxGroupSize bounds a search. Larger groups have no solution worth looking for.
const maxGroupSize = 32

// kernel names one implementation of the function search.
type kernel string

const (
	avx512   kernel = "avx512"
	avx2     kernel = "avx2"
	portable kernel = "portable"
)

// kernels lists what this CPU can run, fastest first.
var kernels = append(vectorKernels(), portable)

// Kernel names the function search that this CPU uses.
func Kernel() string { return string(kernels[0]) }

// searchPortable returns the lowest index whose function gives keys[:zeros] and
// keys[zeros:count] no position in common, or overflowIndex if there is none.
// Both halves must hold a key. The vector kernels give the same answers.
func searchPortable(keys *[maxGroupSize]uint64, zeros, count int) int {
	for index := range uint16(overflowIndex) {
		if positions(keys[:zeros], index)&positions(keys[zeros:count], index) == 0 {
			return int(index)
		}
	}
	return overflowIndex
}

func positions(keys []uint64, index uint16) (taken uint8) {
	for _, key := range keys {
		taken |= 1 << position(key, index)
	}
	return taken
}

// solve makes r map every entry to its value, or marks it overflowed. It keeps
// a function that still separates the keys, which spares about half the searches.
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
			found := kernels[0].search(&keys, zeros, len(entries))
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

// partition puts the keys whose value has bit clear first, and counts them. It
// writes each key to both ends, since a branch on a random bit would mispredict.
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
