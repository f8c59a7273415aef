// Command kernels generates the tables' vector code. Each kernel has a portable
// twin in its package, and a test that holds the two equal.
package main

import (
	"flag"
	"log"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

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

// array is the memory that an argument points to.
func array(name string) Mem { return Mem{Base: argument(name)} }

// A batched kernel takes up to maxKeys keys in one call, keysPerVector at a time.
const keysPerVector, maxKeys = 8, 256

// twoLanes is the word that has these two values of 32 bits.
func twoLanes(low, high uint64) uint64 { return high<<32 | low }

// column has a word for each key. It carries results from one stage of a kernel to the next.
type column struct{ Mem }

func newColumn() column { return column{AllocLocal(8 * maxKeys)} }

// at is the address of one of the eight words from index on.
func (c column) at(index reg.Register, word int) Mem { return c.Offset(8*word).Idx(index, 8) }

// scalars are eight words in general registers.
type scalars [keysPerVector]reg.Register

func (c column) loadScalars(index reg.Register) (all scalars) {
	for word := range all {
		all[word] = GP64()
		MOVQ(c.at(index, word), all[word])
	}
	return all
}

// eachVector loops over count keys, a positive multiple of keysPerVector.
func eachVector(label string, count reg.Register, body func(index reg.Register)) {
	index := GP64()
	XORQ(index, index)
	Label(label)
	body(index)
	ADDQ(U8(keysPerVector), index)
	CMPQ(index, count)
	JLT(LabelRef(label))
}
