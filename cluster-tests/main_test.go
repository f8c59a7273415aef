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
	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/lab/inprocess"
)

// patience is far more than anything should take, so that a slow machine fails nothing.
const patience = 3 * time.Minute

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

var build = sync.OnceValue(func() error {
	tags := map[bool]string{true: "dpdk"}[dpdk.Built]
	for name, dir := range map[string]string{"bricks-node": "node", "bricksctl": "bricksctl", "epcsim": "epcsim"} {
		if output, err := exec.Command(
			"go",
			"build",
			"-trimpath",
			"-tags",
			tags,
			"-o",
			filepath.Join(binDir, name),
			"../cmd/"+dir,
		).CombinedOutput(); err != nil {
			return fmt.Errorf("%w: %s", err, output)
		}
	}
	return nil
})

func check(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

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

func (o outcome) ok() outcome {
	if o.status != 0 {
		o.Helper()
		o.Fatalf("exit status %d\n%s%s", o.status, o.stdout, o.stderr)
	}
	return o
}

func (o outcome) fails(reason string) {
	if o.status == 0 || !strings.Contains(o.stderr, reason) {
		o.Helper()
		o.Fatalf("exit status %d and %q, want a failure with %q", o.status, o.stderr, reason)
	}
}

func decode[T any](o outcome) (value T) {
	o.Helper()
	if err := json.Unmarshal([]byte(o.ok().stdout), &value); err != nil {
		o.Fatalf("%v in %s", err, o.stdout)
	}
	return value
}

// epcsim runs the real binary.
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

// testLab is a lab that is driven as its users drive it.
type testLab struct {
	*lab.Lab
	t *testing.T
}

var labs atomic.Int32

func upLab(t *testing.T, args ...string) testLab {
	t.Helper()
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

func (l testLab) in(t *testing.T) testLab { return testLab{l.Lab, t} }

func (l testLab) epcsim(args ...string) outcome {
	return epcsim(l.t, append(args, "--name", l.Name)...)
}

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

func await(t *testing.T, cluster *client.Client, accept func(*api.Status) bool) *api.Status {
	t.Helper()
	status, err := cluster.Await(bounded(t), accept)
	check(t, err)
	return status
}

// testCluster runs in this process.
type testCluster struct {
	*inprocess.Cluster
	*client.Client
	t *testing.T
}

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

func (c testCluster) command(args ...string) *cobra.Command {
	command := bricksctl.Command(c.Dial)
	command.SetArgs(append([]string{"--timeout", patience.String(), "--server", strings.Join(lab.Servers(c.Nodes()), ",")}, args...))
	return command
}

func (c testCluster) pipe(stdin string, args ...string) outcome {
	var stdout, stderr bytes.Buffer
	command := c.command(args...)
	command.SetIn(strings.NewReader(stdin))
	command.SetOut(&stdout)
	command.SetErr(&stderr)
	status := cli.Run(context.Background(), command)
	return outcome{c.t, stdout.String(), stderr.String(), status}
}

func (c testCluster) verify() {
	c.t.Helper()
	await(c.t, c.Client, (*api.Status).GetHealthy)
	c.bricksctl("verify").ok()
}
