// Package simd chooses the instruction set for every vector kernel in Bricks.
//
// A kernel is an assembly routine that tools/kernels generates. Its caller asks [InUse]
// for the [Level], and runs the kernel of that level or else a portable implementation in Go.
//
// The choice is made once, at start, from what the CPU offers. Go's own switches
// narrow it: GODEBUG=cpu.avx512f=off leaves AVX2, and GODEBUG=cpu.avx2=off leaves
// the portable code. All levels give the same results bit for bit, so the nodes
// of one cluster may differ.
package simd

import "golang.org/x/sys/cpu"

// Level is an instruction set. A CPU that has one level has every lower one.
type Level uint8

// The levels, slowest first.
const (
	Portable Level = iota // no assembly, as on arm64
	AVX2                  // with BMI1, BMI2 and POPCNT: Intel since Haswell, AMD since Zen
	AVX512                // F, BW, DQ and VL: Intel's servers since Skylake, AMD since Zen 4
)

// String is the name that commands print.
func (l Level) String() string { return [...]string{"portable", "avx2", "avx512"}[l] }

// inUse is the level whose kernels run. Only tests change it, through Use.
var inUse = highest()

// highest returns the best level that this CPU offers.
func highest() Level {
	x86 := &cpu.X86
	switch {
	case !x86.HasAVX || !x86.HasAVX2 || !x86.HasBMI1 || !x86.HasBMI2 || !x86.HasPOPCNT:
		return Portable
	case !x86.HasAVX512 || !x86.HasAVX512F || !x86.HasAVX512BW || !x86.HasAVX512DQ || !x86.HasAVX512VL:
		return AVX2
	default:
		return AVX512
	}
}

// InUse returns the level whose kernels run.
func InUse() Level { return inUse }

// HasVBMI2 reports whether kernels may also use AVX-512's byte compression, which Intel added with Ice Lake.
func HasVBMI2() bool { return inUse == AVX512 && cpu.X86.HasAVX512VBMI2 }

// Supported lists the levels that this CPU can run, slowest first.
func Supported() (levels []Level) {
	for level := range highest() + 1 {
		levels = append(levels, level)
	}
	return levels
}

// Use switches to one of the Supported levels. It is for tests, and no kernel may be running.
func Use(level Level) { inUse = min(level, highest()) }
