// Package testsimd runs a test on each instruction set that the CPU has.
package testsimd

import (
	"testing"

	"github.com/bricks/bricks/internal/base/simd"
)

// Each runs test as one subtest for each level, in turn. The level holds for the
// whole process, so the calling test must not be parallel. Its subtests may be.
func Each(t *testing.T, test func(t *testing.T)) {
	defer simd.Use(simd.InUse())
	for _, level := range simd.Supported() {
		simd.Use(level)
		t.Run(level.String(), test)
	}
}
