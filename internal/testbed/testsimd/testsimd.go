// Package testsimd runs a test once for each level of vector instructions that the CPU has,
// including none, so that the vector (SIMD) code and the portable code pass the same test.
package testsimd

import (
	"testing"

	"github.com/bricks/bricks/internal/base/simd"
)

// Each runs test as one subtest for each SIMD level, in turn. The level holds for the
// whole process, so the calling test must not be parallel. Subtests of test may be parallel.
func Each(t *testing.T, test func(t *testing.T)) {
	defer simd.Use(simd.InUse())
	for _, level := range simd.Supported() {
		simd.Use(level)
		t.Run(level.String(), test)
	}
}
