package clustertests

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/testenv"
)

// This file runs the programs of released commits, for the upgrade test and for recording fixtures.

// releaseScript runs scripts/release.sh, which lists the released commits and caches their
// source and programs. It skips the test if the commit is missing, or cannot be built on this machine.
func releaseScript(t *testing.T, args ...string) (output string) {
	t.Helper()
	const unavailable = 3 // the script's exit status
	// The script goes through sh, since files in Go's module cache are not executable.
	stdout, err := exec.Command("sh", append([]string{"../scripts/release.sh"}, args...)...).Output()
	if exit, failed := errors.AsType[*exec.ExitError](err); failed {
		if exit.ExitCode() == unavailable {
			testenv.Skip(t, strings.TrimSpace(string(exit.Stderr)))
		}
		t.Fatalf("scripts/release.sh: %v\n%s", err, exit.Stderr)
	}
	check(t, err)
	return strings.TrimSpace(string(stdout))
}

// runProgram runs a program to its end, and returns what it printed and its exit status.
func runProgram(t *testing.T, command *exec.Cmd) outcome {
	t.Helper()
	var stdout, stderr strings.Builder
	command.Stdout, command.Stderr = &stdout, &stderr
	if err := command.Run(); command.ProcessState == nil {
		t.Fatal(err)
	}
	return outcome{T: t, stdout: stdout.String(), stderr: stderr.String(), status: command.ProcessState.ExitCode()}
}

// releasedLab is a namespace lab that the latest release's own epcsim has built, so its
// nodes' configurations, certificates and data directories are all that release's work.
type releasedLab struct {
	*lab.Lab
	t *testing.T
	// releasedBin is the directory with the release's programs.
	releasedBin string
}

// upReleasedLab starts a lab on the latest release, with settings of the form KEY=VALUE.
func upReleasedLab(t *testing.T, nodes int, settings ...string) releasedLab {
	t.Helper()
	needLab(t)
	bin, name := releaseScript(t, "bin"), fmt.Sprint("released", os.Getpid())
	args := []string{"lab", "up", "--name", name, "--nodes", fmt.Sprint(nodes)}
	for _, setting := range settings {
		args = append(args, "--set", setting)
	}
	runProgram(t, exec.Command(filepath.Join(bin, "epcsim"), args...)).ok()
	opened, err := lab.Open(name)
	check(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			for _, node := range opened.Nodes() {
				t.Logf("the end of %s's log:\n%s", node, logTail(opened.LogFile(node)))
			}
		}
		check(t, opened.Down())
	})
	return releasedLab{Lab: opened, t: t, releasedBin: bin}
}

// logTail returns the last lines of a node's log. It leaves out the audit lines, which would crowd out the others.
func logTail(path string) string {
	log, _ := os.ReadFile(path) // a node that never started has no log
	lines := slices.DeleteFunc(strings.Split(string(log), "\n"), func(line string) bool { return strings.Contains(line, `"audit":`) })
	return strings.Join(lines[max(0, len(lines)-15):], "\n")
}

// bricksctlFrom runs the bricksctl of a directory on the operator's host, and requires it to succeed.
func (l releasedLab) bricksctlFrom(bin string, args ...string) outcome {
	l.t.Helper()
	prefix := []string{"lab", "exec", "--name", l.Name, "ctl", "--", filepath.Join(bin, "bricksctl"), "--timeout", patience.String()}
	return runProgram(l.t, exec.Command(filepath.Join(l.releasedBin, "epcsim"), append(prefix, args...)...)).ok()
}

// releasedBricksctl runs the release's bricksctl, and requires it to succeed.
func (l releasedLab) releasedBricksctl(args ...string) outcome {
	l.t.Helper()
	return l.bricksctlFrom(l.releasedBin, args...)
}

// restartWith stops a node gracefully, starts the bricks-node in the directory bin on the same
// configuration and data, and waits until the cluster has recovered.
func (l releasedLab) restartWith(node, bin string) {
	l.t.Helper()
	check(l.t, l.Signal(node, syscall.SIGTERM))
	l.Binary = filepath.Join(bin, "bricks-node")
	if err := l.Start(bounded(l.t), node); err != nil {
		l.t.Fatalf("%s did not rejoin the cluster with %s: %v", node, l.Binary, err)
	}
	await(l.t, connect(l.t, l), fullyRecovered)
}

// fullyRecovered accepts a healthy cluster in which every node forwards its own traffic.
func fullyRecovered(s *api.Status) bool {
	return s.Healthy && !slices.ContainsFunc(s.Nodes, func(n *api.NodeStatus) bool { return !lab.Forwards(n.Name)(s) })
}
