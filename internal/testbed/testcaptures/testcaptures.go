// Package testcaptures finds the public packet captures that some tests read. The captures
// are not in the repository, so those tests are optional, even under `make test`.
package testcaptures

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/bricks/bricks/internal/testbed/testenv"
)

// All returns the paths of the captures in the directory $BRICKS_CAPTURES. It skips the test if that is not set.
func All(t *testing.T) []string {
	t.Helper()
	dir := os.Getenv("BRICKS_CAPTURES")
	if dir == "" {
		testenv.SkipOptional(t, "BRICKS_CAPTURES names no directory of captures")
	}
	paths, _ := filepath.Glob(filepath.Join(dir, "*.pcap*"))
	if len(paths) == 0 {
		t.Fatalf("there are no captures in %s", dir)
	}
	return paths
}
