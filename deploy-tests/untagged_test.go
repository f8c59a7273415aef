//go:build !deploy

package deploytests

import (
	"testing"

	"github.com/bricks/bricks/internal/testbed/testenv"
)

// TestMain tells the user of the tests that the build tag leaves out.
func TestMain(m *testing.M) {
	testenv.Announce("the playbooks' tests need root and -tags deploy; `make test-deploy` runs them")
	m.Run()
}
