// Package testenv lets a test skip when the machine lacks something that it needs, such as
// a privilege, a program or a build tag, so that `go test ./...` passes with only Go installed.
//
// A test checks for what it needs first, and calls [Skip] or a helper such as [NeedPrograms].
// `make test` provides all of those things and sets BRICKS_NO_SKIP, which turns a skip into a failure.
//
// `go test ./...` hides all output of a package that passes. So each skip is also written straight to
// the terminal. Without a terminal, or for a cached result, `go test -v` shows the skips.
package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// NoSkipVariable names the environment variable that turns skips into failures.
const NoSkipVariable = "BRICKS_NO_SKIP"

// Skip skips the test, or fails it if BRICKS_NO_SKIP is set. The reason says what is missing, and how to get it.
func Skip(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv(NoSkipVariable) != "" {
		t.Fatalf("%s is set, but %s", NoSkipVariable, reason)
	}
	SkipOptional(t, reason)
}

// SkipOptional is like Skip, but never fails. It is for tests whose input `make test` cannot install.
func SkipOptional(t testing.TB, reason string) {
	t.Helper()
	if !testing.Verbose() {
		Announce(t.Name() + ": " + reason)
	}
	t.Skip(reason)
}

// Announce tells the user what was left out, and why. It writes to the controlling terminal, which
// `go test` does not capture, or to standard error if there is no terminal.
func Announce(skipped string) {
	pkg := strings.TrimSuffix(filepath.Base(os.Args[0]), ".test")
	line := fmt.Sprintf("skip\t%s %s\n", pkg, skipped)
	terminal, err := os.OpenFile("/dev/tty", os.O_WRONLY, 0)
	if err != nil {
		fmt.Fprint(os.Stderr, line)
		return
	}
	defer terminal.Close()
	fmt.Fprint(terminal, line)
}

// NeedPrograms skips the test unless all the programs are in PATH.
func NeedPrograms(t testing.TB, programs ...string) {
	t.Helper()
	var missing []string
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			missing = append(missing, program)
		}
	}
	if len(missing) > 0 {
		Skip(t, "PATH has no "+strings.Join(missing, " and no "))
	}
}
