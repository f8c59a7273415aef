package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"go.yaml.in/yaml/v3"
	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/node"
	"github.com/bricks/bricks/internal/pki"
)

const (
	// StartTimeout is how long a node may take to forward again.
	StartTimeout = 3 * time.Minute
	stopTimeout  = 30 * time.Second
)

// ErrNotRunning is the answer to signalling a node that is not running.
var ErrNotRunning = errors.New("it is not running")

func (l *Lab) file(name, file string) string { return filepath.Join(l.dir(), name, file) }

// LogFile is where a node's output goes.
func (l *Lab) LogFile(name string) string { return l.file(name, "log") }

func (l *Lab) config(name string) (*node.Config, error) {
	config := NodeConfig(name, l.Settings)
	config.DataDir, config.Driver, config.Workers = l.DataDir(name), l.Driver, l.Workers
	config.Listen = node.Listen{API: APIAddress(name), Metrics: MetricsAddress(name), Status: StatusAddress(name)}
	config.TLS = node.TLS{Dir: l.CredentialsDir(name), Plaintext: []string{"metrics", "status"}}
	for _, member := range l.Members {
		config.Members = append(config.Members, node.Member{Name: member, Address: PeerAddress(member)})
	}
	if l.Driver == "dpdk" {
		config.EAL = []string{"--no-pci", "--no-huge", "--no-shconf", "--no-telemetry", "-m", strconv.Itoa(64 + 32*l.Workers)}
		for i, link := range []*node.Link{&config.Links.Access, &config.Links.Core, &config.Links.Interconnect} {
			device := fmt.Sprint("net_af_packet", i)
			config.EAL = append(config.EAL, fmt.Sprintf("--vdev=%s,iface=%s,qpairs=%d,framecnt=4096", device, link.Device, l.Workers))
			link.Device = device
		}
	}
	return config, config.Complete()
}

// Launch starts a node's process, and does not wait for it to forward. The channel
// gets the process's last words when it ends.
func (l *Lab) Launch(name string) (<-chan error, error) {
	if err := l.checkNode(name); err != nil {
		return nil, err
	}
	if l.Signal(name, 0) == nil {
		return nil, fmt.Errorf("%s is running already", name)
	}
	path := l.file(name, "node.yaml")
	if err := errors.Join(l.ensureConfig(name, path), l.ensureCredentials(name, pki.Node)); err != nil {
		return nil, err
	}
	log, err := os.OpenFile(l.LogFile(name), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	command := exec.Command(l.Binary, "--config", path)
	command.Stdout, command.Stderr, command.Dir, command.SysProcAttr = log, log, "/", &syscall.SysProcAttr{Setsid: true}
	if err := l.In(name, command.Start); err != nil {
		return nil, err
	}
	ended := make(chan error, 1)
	go func() {
		_ = command.Wait() // ProcessState has the outcome
		content, _ := os.ReadFile(l.LogFile(name))
		lines := strings.Split(strings.TrimSpace(string(content)), "\n")
		ended <- fmt.Errorf("%s ended (%v): %s", name, command.ProcessState, lines[len(lines)-1])
	}()
	return ended, os.WriteFile(l.file(name, "pid"), []byte(strconv.Itoa(command.Process.Pid)), 0o600)
}

// ensureConfig leaves an existing file alone, so that it can be edited by hand.
func (l *Lab) ensureConfig(name, path string) error {
	if _, err := os.Stat(path); err == nil {
		return nil
	}
	config, err := l.config(name)
	if err != nil {
		return err
	}
	return writeConfig(config, path)
}

func writeConfig(config *node.Config, path string) error {
	content, err := yaml.Marshal(config)
	if err != nil {
		return err
	}
	return errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, content, 0o600))
}

// Start implements [Testbed].
func (l *Lab) Start(ctx context.Context, name string) error {
	return l.startAndAwait(ctx, []string{name}, Forwards(name))
}

// Forwards accepts a status in which a node does what it should after a start,
// and nobody stands in for it any more.
func Forwards(name string) func(*api.Status) bool {
	return func(s *api.Status) bool {
		for _, other := range s.Nodes {
			if slices.Contains(other.StandsInFor, name) && s.Node(name).GetState() != api.StateDrained {
				return false
			}
		}
		return slices.Contains([]string{api.StateServing, api.StateFilling, api.StateDrained}, s.Node(name).GetState())
	}
}

func (l *Lab) startAndAwait(ctx context.Context, names []string, accept func(*api.Status) bool) error {
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	for _, name := range names {
		ended, err := l.Launch(name)
		if err != nil {
			return err
		}
		go func() {
			select {
			case err := <-ended:
				giveUp(err)
			case <-ctx.Done():
			}
		}()
	}
	// Ask the node itself: another may be cut off, or stopped.
	cluster, err := client.New([]string{APIAddress(names[0])}, l.DialAPI)
	if err != nil {
		return err
	}
	defer cluster.Close()
	waiting, cancel := context.WithTimeout(ctx, StartTimeout)
	defer cancel()
	if _, err = cluster.Await(waiting, accept); err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// PID is the ID of a node's latest process, or 0.
func (l *Lab) PID(name string) int {
	text, _ := os.ReadFile(l.file(name, "pid"))
	pid, _ := strconv.Atoi(string(text))
	return pid
}

// process opens a node's process, making sure that its ID has not gone to another.
func (l *Lab) process(name string) (pidfd int, err error) {
	if err := l.checkNode(name); err != nil {
		return 0, err
	}
	pid := l.PID(name)
	if pidfd, err = unix.PidfdOpen(pid, 0); err == nil {
		if arguments, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)); bytes.Contains(arguments, []byte(l.file(name, "node.yaml"))) {
			return pidfd, nil
		}
		_ = unix.Close(pidfd)
	}
	return 0, fmt.Errorf("%s: %w", name, ErrNotRunning)
}

// Signal signals a node's process, and waits for its end after SIGKILL or SIGTERM.
func (l *Lab) Signal(name string, signal unix.Signal) error {
	pidfd, err := l.process(name)
	if err != nil {
		return err
	}
	defer unix.Close(pidfd)
	if err := unix.PidfdSendSignal(pidfd, signal, nil, 0); err != nil || signal != unix.SIGKILL && signal != unix.SIGTERM {
		return err
	}
	for deadline := time.Now().Add(stopTimeout); time.Now().Before(deadline); {
		if ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, 1000); ready > 0 {
			return nil
		}
	}
	return fmt.Errorf("%s did not end within %v", name, stopTimeout)
}

// Kill implements [Testbed].
func (l *Lab) Kill(name string) error { return l.Signal(name, unix.SIGKILL) }

// Environment is what bricksctl needs to be found, and to find the cluster.
func (l *Lab) Environment() map[string]string {
	return map[string]string{
		client.ServerVariable: strings.Join(Servers(l.Members), ","),
		client.TLSVariable:    l.CredentialsDir(operator),
		"PATH":                filepath.Dir(l.Binary) + string(os.PathListSeparator) + os.Getenv("PATH"),
	}
}
