package deploytests

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
	"github.com/bricks/bricks/internal/testbed/testenv"
)

var programs = []string{"bricks-node", "bricksctl", "epcsim"}

func check(t *testing.T, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

// output runs a command that must succeed.
func output(t *testing.T, command *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	command.Stderr = &stderr
	stdout, err := command.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", command.Args, err, stdout, &stderr)
	}
	return strings.TrimSpace(string(stdout))
}

func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	return output(t, exec.Command(program, args...))
}

func mustHave(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("no %q in:\n%s", part, text)
		}
	}
}

// mustBeClean ends the test unless the JSON output of `epcsim run` shows that every packet arrived intact.
func mustBeClean(t *testing.T, report string) {
	t.Helper()
	var tally sim.Tally
	if err := json.Unmarshal([]byte(report), &tally); err != nil || !tally.Clean() {
		t.Fatalf("%v: %s", err, report)
	}
}

// clone returns a fresh clone of the working tree. It goes through a new repository, so
// that the clone has the edits that are not yet committed.
func clone(t *testing.T) (dir string) {
	origin, dir := t.TempDir(), t.TempDir()
	run(t, "git", "init", "--bare", origin)
	run(t, "git", "--git-dir", origin, "--work-tree", "..", "add", "--all")
	commit(t, "--git-dir", origin, "--work-tree", "..")
	run(t, "git", "clone", "file://"+origin, dir)
	return dir
}

// commit makes a commit in the repository that the git options in where select.
func commit(t *testing.T, where ...string) {
	settings := []string{"-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"}
	run(t, "git", append(append(settings, where...), "commit", "--allow-empty", "--message", "test")...)
}

func TestInstallFromAClone(t *testing.T) {
	testenv.NeedPrograms(t, "git", "make", "bash")
	source, root := clone(t), filepath.Join(t.TempDir(), "a root")
	run(t, "make", "-C", source, "install", "VERSION=1.2.3", "PREFIX=/opt/bricks", "DESTDIR="+root)
	check(t, os.RemoveAll(source))

	t.Chdir(filepath.Join(root, "opt/bricks"))
	t.Setenv(lab.DirVariable, t.TempDir())
	for _, program := range programs {
		mustHave(t, run(t, "bin/"+program, "--version"), program, "1.2.3")
		mustHave(t, run(t, "bash", "-c", `. "share/bash-completion/completions/$0" && complete -p "$0"`, program), program)
	}
	mustHave(t, run(t, "cat", "lib/systemd/system/bricks-node.service"), `ExecStart="/opt/bricks/bin/bricks-node"`)
	run(t, "bin/bricks-node", "config", "--config", "share/bricks/node.yaml")
	mustBeClean(t, run(t, "bin/epcsim", "run", "--nodes", "4", "--sessions", "100", "--duration", "1s", "-o", "json"))
}

func TestVersionsAscend(t *testing.T) {
	testenv.NeedPrograms(t, "git", "dpkg")
	source := clone(t)
	version := func() string { return run(t, filepath.Join(source, "scripts/version.sh")) }
	versions := []string{version()}
	for _, tag := range []string{"v1.0.0-rc1", "", "v1.0.0", "", "v1.0.1"} {
		commit(t, "-C", source)
		if tag != "" {
			run(t, "git", "-C", source, "tag", "--no-sign", tag)
		}
		versions = append(versions, version())
	}
	check(t, os.RemoveAll(filepath.Join(source, ".git")))
	previous := version()
	for _, next := range versions {
		run(t, "dpkg", "--validate-version", next)
		run(t, "dpkg", "--compare-versions", previous, "lt", next)
		previous = next
	}
	if previous != "1.0.1" {
		t.Errorf("the tag v1.0.1 gave %s", previous)
	}
}
