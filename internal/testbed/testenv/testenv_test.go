package testenv

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

// childVariable chooses what the test does when it runs as its own child process.
const childVariable = "BRICKS_TESTENV_CHILD"

func TestSkipsAreAnnouncedOrRefused(t *testing.T) {
	switch os.Getenv(childVariable) {
	case "required":
		NeedPrograms(t, os.Args[0], "bricks-no-such-program")
		t.Fatal("the test went on")
	case "optional":
		SkipOptional(t, "it is optional")
		t.Fatal("the test went on")
	}
	for _, c := range []struct {
		child, noSkip string
		passes        bool
		want          string
	}{
		{child: "required", passes: true, want: t.Name() + ": PATH has no bricks-no-such-program\n"},
		{child: "required", noSkip: "1", want: "BRICKS_NO_SKIP is set, but PATH has no bricks-no-such-program\n"},
		{child: "optional", noSkip: "1", passes: true, want: t.Name() + ": it is optional\n"},
	} {
		command := exec.Command(os.Args[0], "-test.run", t.Name())
		command.Env = append(os.Environ(), childVariable+"="+c.child, NoSkipVariable+"="+c.noSkip)
		command.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // with no terminal, the line goes to standard error
		output, err := command.CombinedOutput()
		if (err == nil) != c.passes || !strings.Contains(string(output), c.want) {
			t.Errorf("%+v: %v\n%s", c, err, output)
		}
	}
}
