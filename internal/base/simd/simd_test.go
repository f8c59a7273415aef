package simd

import (
	"flag"
	"testing"

	"golang.org/x/sys/cpu"
)

var wantLevel = flag.String("level", "", "the level that this CPU must offer")

// An emulator that lacks the instructions would otherwise pass the kernels' tests without running a kernel.
func TestKernelsOfTheWantedLevelRun(t *testing.T) {
	levels := Supported()
	if best := levels[len(levels)-1]; InUse() != best || *wantLevel != "" && best.String() != *wantLevel {
		t.Errorf("%v is in use, of %v; want %q", InUse(), levels, *wantLevel)
	}
}

func TestALevelNeedsAllItsFeaturesAndThoseBelow(t *testing.T) {
	x86, features, level := &cpu.X86, cpu.X86, inUse
	defer func() { *x86, inUse = features, level }()
	without := map[*bool]Level{
		&x86.HasAVX: Portable, &x86.HasAVX2: Portable, &x86.HasBMI1: Portable, &x86.HasBMI2: Portable, &x86.HasPOPCNT: Portable,
		&x86.HasAVX512F: AVX2, &x86.HasAVX512BW: AVX2, &x86.HasAVX512: AVX2, &x86.HasAVX512DQ: AVX2, &x86.HasAVX512VL: AVX2,
		&x86.HasAVX512VBMI2: AVX512, new(bool): AVX512,
	}
	for missing, want := range without {
		for feature := range without {
			*feature = feature != missing
		}
		Use(AVX512)
		if InUse() != want || len(Supported()) != int(want)+1 || HasVBMI2() != (want == AVX512 && x86.HasAVX512VBMI2) {
			t.Errorf("with %+v: %v of %v, and VBMI2 is %v; want %v", *x86, InUse(), Supported(), HasVBMI2(), want)
		}
	}
}
