// Package testcaptures finds the public packet captures that some tests read.
package testcaptures

import (
	"os"
	"path/filepath"
	"testing"
)

// All returns the captures in the directory BRICKS_CAPTURES, and skips the test if that is not set.
func All(t *testing.T) []string {
	t.Helper()
	dir := os.Getenv("BRICKS_CAPTURES")
	if dir == "" {
		t.Skip("BRICKS_CAPTURES names no directory of captures")
	}
	paths, _ := filepath.Glob(filepath.Join(dir, "*.pcap*"))
	if len(paths) == 0 {
		t.Fatalf("there are no captures in %s", dir)
	}
	return paths
}
