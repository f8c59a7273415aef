package clustertests

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/cli/bricksctl"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/dataplane/port/afxdp"
	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/lab/inprocess"
	"github.com/bricks/bricks/internal/testbed/testenv"
)

// patience is far more than anything should take, so that a slow machine fails nothing.
const patience = 3 * time.Minute

// binDir is where build puts the programs.
var binDir string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "bricks-tests-")
	if err == nil {
		binDir = filepath.Join(dir, "bin")
		err = os.Setenv(lab.DirVariable, filepath.Join(dir, "labs"))
	}
	if err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
	defer os.RemoveAll(dir)
	m.Run()
}

// build installs the programs as a user would, the first time that a test needs them. It adds no flag
// that `go test` might lack, such as -trimpath, so that the packages come from the build cache.
var build = sync.OnceValue(func() error {
	tags := ""
	if dpdk.Built {
		tags = "dpdk"
	}
	command := exec.Command("go", "install", "-tags", tags, "../cmd/...")
	command.Env = append(os.Environ(), "GOBIN="+binDir)
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	return nil
})

// needLab skips the test unless this process may make network namespaces.
func needLab(t *testing.T) {
	t.Helper()
	if !lab.Permitted() {
		testenv.Skip(t, "the lab needs root or a user namespace; run go test under scripts/as-root.sh")
	}
}

// needPhone skips the test unless it may build a lab and attach a [lab.Phone], which has a TUN device.
func needPhone(t *testing.T) {
	t.Helper()
	needLab(t)
	tun, err := os.OpenFile("/dev/net/tun", os.O_RDWR, 0)
	if err != nil {
		testenv.Skip(t, "the lab's phone needs a TUN device: "+err.Error())
	}
	check(t, tun.Close())
}

// needXDP skips the test unless this process may load XDP programs.
func needXDP(t *testing.T) {
	t.Helper()
	if !afxdp.Permitted() {
		testenv.Skip(t, "XDP needs real root; a user namespace is not enough")
	}
}

func check(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

// bounded returns a context that ends with the test, or after a generous timeout.
func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	t.Cleanup(cancel)
	return ctx
}

// outcome is how a command ended.
type outcome struct {
	*testing.T
	stdout, stderr string
	status         int
}

// ok ends the test unless the command succeeded.
func (o outcome) ok() outcome {
	if o.status != 0 {
		o.Helper()
		o.Fatalf("exit status %d\n%s%s", o.status, o.stdout, o.stderr)
	}
	return o
}

// fails ends the test unless the command failed, with reason in its error output.
func (o outcome) fails(reason string) {
	if o.status == 0 || !strings.Contains(o.stderr, reason) {
		o.Helper()
		o.Fatalf("exit status %d and %q, want a failure with %q", o.status, o.stderr, reason)
	}
}

// decode parses the JSON output of a command that must have succeeded.
func decode[T any](o outcome) (value T) {
	o.Helper()
	if err := json.Unmarshal([]byte(o.ok().stdout), &value); err != nil {
		o.Fatalf("%v in %s", err, o.stdout)
	}
	return value
}

// epcsim runs the real epcsim program.
func epcsim(t *testing.T, args ...string) outcome {
	t.Helper()
	check(t, build())
	var stdout, stderr bytes.Buffer
	command := exec.Command(filepath.Join(binDir, "epcsim"), args...)
	command.Stdout, command.Stderr = &stdout, &stderr
	if err := command.Run(); command.ProcessState == nil {
		t.Fatal(err)
	}
	return outcome{t, stdout.String(), stderr.String(), command.ProcessState.ExitCode()}
}

// testLab is a namespace lab that a test drives through the real programs, as a user would.
type testLab struct {
	*lab.Lab
	t *testing.T
}

// labs counts the labs so far, to give each its own name.
var labs atomic.Int32

// upLab runs `epcsim lab up` with args, or skips the test if it lacks the privileges. The lab
// ends with the test. If the test fails, the cluster's status and the nodes' logs are shown.
func upLab(t *testing.T, args ...string) testLab {
	t.Helper()
	needLab(t)
	name := fmt.Sprintf("test%d-%d", os.Getpid(), labs.Add(1))
	epcsim(t, append([]string{"lab", "up", "--name", name}, args...)...).ok()
	opened, err := lab.Open(name)
	check(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(testLab{opened, t}.bricksctl("status", "--verbose", "--timeout", "5s").stdout)
		}
		for _, node := range opened.Nodes() {
			if log, _ := os.ReadFile(opened.LogFile(node)); t.Failed() {
				t.Logf("%s", log[max(0, len(log)-6000):])
			}
		}
		epcsim(t, "lab", "down", "--name", name).ok()
	})
	return testLab{opened, t}
}

// in returns the same lab for use in a subtest.
func (l testLab) in(t *testing.T) testLab { return testLab{l.Lab, t} }

func (l testLab) epcsim(args ...string) outcome {
	return epcsim(l.t, append(args, "--name", l.Name)...)
}

// exec runs a command in the namespace of one of the lab's hosts.
func (l testLab) exec(host string, command ...string) outcome {
	return epcsim(l.t, append([]string{"lab", "exec", "--name", l.Name, host, "--"}, command...)...)
}

func (l testLab) bricksctl(args ...string) outcome {
	return l.exec("ctl", append([]string{"bricksctl", "--timeout", patience.String()}, args...)...)
}

func connect(t *testing.T, testbed lab.Testbed) *client.Client {
	cluster, err := lab.Connect(testbed)
	check(t, err)
	t.Cleanup(cluster.Close)
	return cluster
}

// await polls the cluster's status until accept returns true.
func await(t *testing.T, cluster *client.Client, accept func(*api.Status) bool) *api.Status {
	t.Helper()
	status, err := cluster.Await(bounded(t), accept)
	check(t, err)
	return status
}

// testCluster is a cluster in this process, with an API client of all its nodes.
type testCluster struct {
	*inprocess.Cluster
	*client.Client
	t *testing.T
}

// upCluster starts a cluster in this process, which ends with the test. The nodes' warnings go to the test's log.
func upCluster(t *testing.T, options lab.Options) testCluster {
	t.Helper()
	withoutAudit := zerolog.HookFunc(func(line *zerolog.Event, level zerolog.Level, _ string) {
		if level == zerolog.NoLevel {
			line.Discard()
		}
	})
	cluster, err := inprocess.Up(bounded(t), options, zerolog.New(t.Output()).Level(zerolog.WarnLevel).Hook(withoutAudit))
	check(t, err)
	t.Cleanup(func() { check(t, cluster.Down()) })
	return testCluster{cluster, connect(t, cluster), t}
}

func (c testCluster) bricksctl(args ...string) outcome { return c.pipe("", args...) }

// command returns bricksctl with args, to be run in this process against the cluster.
func (c testCluster) command(args ...string) *cobra.Command {
	command := bricksctl.Command(c.Dial)
	command.SetArgs(append([]string{"--timeout", patience.String(), "--server", strings.Join(lab.Servers(c.Nodes()), ",")}, args...))
	return command
}

// pipe runs bricksctl with the given standard input.
func (c testCluster) pipe(stdin string, args ...string) outcome {
	var stdout, stderr bytes.Buffer
	command := c.command(args...)
	command.SetIn(strings.NewReader(stdin))
	command.SetOut(&stdout)
	command.SetErr(&stderr)
	status := cli.Run(context.Background(), command)
	return outcome{c.t, stdout.String(), stderr.String(), status}
}

// verify waits until the cluster is healthy, and checks that its forwarding tables match the stored sessions.
func (c testCluster) verify() {
	c.t.Helper()
	await(c.t, c.Client, (*api.Status).GetHealthy)
	c.bricksctl("verify").ok()
}
