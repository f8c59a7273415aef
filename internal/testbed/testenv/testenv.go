// Package testenv lets a test skip when the machine lacks something that it needs, such as
// a privilege or a program. `make test` provides all of those, so there a skip is a failure.
package testenv

import (
	"os"
	"testing"
)

// NoSkipVariable names the environment variable that turns skips into failures.
const NoSkipVariable = "BRICKS_NO_SKIP"

// Skip ends the test. The reason says what is missing, and how to get it.
func Skip(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv(NoSkipVariable) != "" {
		t.Fatalf("%s is set, but %s", NoSkipVariable, reason)
	}
	t.Skip(reason)
}
