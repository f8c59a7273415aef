// Command kernels generates the kernels of Bricks: the AVX2 and AVX-512 routines, in Go assembly for amd64, that hash
// keys and look them up in the forwarding tables. `go generate` runs the command once for each package that has
// kernels, which the flag -pkg names.
//
// It is written with avo. A function in capitals, such as MOVQ, emits that instruction, and GP64,
// YMM, ZMM and K allocate virtual registers. So the Go code here runs when the kernel is generated,
// and only the instructions that it emits run in Bricks. avx2.go and avx512.go have helpers that let a
// kernel read as expressions on eight keys.
//
// Each kernel has a portable implementation in its package, and a test that checks that the two agree.
// The constants of a table's layout are repeated here, and must change together with the package's.
package main

import (
	"flag"
	"log"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// main generates the kernels of one package.
func main() {
	flag.Parse()
	switch name := flag.Lookup("pkg").Value.String(); name {
	case "keyhash":
		hashAVX512()
		hashAVX2()
	case "setsep":
		searchAVX512()
		searchAVX2()
		setsepLookupAVX512()
		setsepLookupAVX2()
	case "forest":
		forestLookup()
		graphKernels()
	case "ludo":
		ludoLookup()
	case "filtable":
		filtableLookup()
	case "partialfib":
		fibGuessAVX2()
	default:
		log.Fatalf("there are no kernels for the package %q", name)
	}
	Generate()
}

// argument loads one of the kernel's arguments into a register.
func argument(name string) reg.Register { return Load(Param(name), GP64()) }

// array returns the memory that one of the kernel's arguments points to.
func array(name string) Mem { return Mem{Base: argument(name)} }

// A batched kernel takes up to maxKeys keys in one call, keysPerVector at a time.
const keysPerVector, maxKeys = 8, 256

// packLanes32 packs the values of two neighbouring 32-bit vector lanes into one 64-bit word. Vector constants are
// declared in 64-bit words, so a constant with 32-bit lanes is built from such pairs.
func packLanes32(low, high uint64) uint64 { return high<<32 | low }

// column is an array in memory with one 64-bit word for each key of a call. A kernel works in stages, each of which
// loops over all keys, and a column on its stack carries one stage's results to the next stage.
type column struct{ Mem }

// newColumn allocates a column on the kernel's stack.
func newColumn() column { return column{AllocLocal(8 * maxKeys)} }

// at returns the address of the column's element index+word. index is a vector's first key, and word is 0 to 7.
func (c column) at(index reg.Register, word int) Mem { return c.Offset(8*word).Idx(index, 8) }

// scalars are eight words in general registers.
type scalars [keysPerVector]reg.Register

// loadScalars loads the eight words from index on into general registers.
func (c column) loadScalars(index reg.Register) (all scalars) {
	for word := range all {
		all[word] = GP64()
		MOVQ(c.at(index, word), all[word])
	}
	return all
}

// eachVector emits a loop over count keys, which must be a positive multiple of keysPerVector.
// body emits the work for the vector of keys that starts at index.
func eachVector(label string, count reg.Register, body func(index reg.Register)) {
	index := GP64()
	XORQ(index, index)
	Label(label)
	body(index)
	ADDQ(U8(keysPerVector), index)
	CMPQ(index, count)
	JLT(LabelRef(label))
}
