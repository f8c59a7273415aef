//go:build !deploy

package deploytests

import (
	"testing"

	"github.com/bricks/bricks/internal/testbed/testenv"
)

// TestPackagesAndPlaybooks only tells the user of the tests that the build tag leaves out.
func TestPackagesAndPlaybooks(t *testing.T) {
	testenv.SkipOptional(t, "these tests need root and -tags deploy; `make test-deploy` runs them")
}
