// Package testseed gives tests randomness that can be replayed. A test that fails shows its
// seed in its log; run it again with BRICKS_SEED set to that number.
package testseed

import (
	"math/rand/v2"
	"os"
	"strconv"
	"testing"
)

// Rand returns a generator and logs its seed. BRICKS_SEED sets the seed.
func Rand(t testing.TB) *rand.Rand {
	t.Helper()
	seed := rand.Uint64()
	if text := os.Getenv("BRICKS_SEED"); text != "" {
		var err error
		seed, err = strconv.ParseUint(text, 10, 64)
		if err != nil {
			t.Fatalf("BRICKS_SEED: %v", err)
		}
	}
	t.Logf("replay with BRICKS_SEED=%d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}
