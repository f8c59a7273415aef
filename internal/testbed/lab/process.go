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
	"github.com/bricks/bricks/internal/node/config"
	"github.com/bricks/bricks/internal/pki"
)

const (
	// StartTimeout is how long a node may take from its start until it forwards packets.
	StartTimeout = 3 * time.Minute
	stopTimeout  = 30 * time.Second
)

// ErrNotRunning is returned for an operation that needs a node's process, when there is none.
var ErrNotRunning = errors.New("it is not running")

// nodeFile returns the path of a file in a node's directory.
func (l *Lab) nodeFile(name, file string) string { return filepath.Join(l.dir(), name, file) }

// LogFile is where a node's output goes.
func (l *Lab) LogFile(name string) string { return l.nodeFile(name, "log") }

// config returns a node's complete, checked configuration.
func (l *Lab) config(name string) (*config.Node, error) {
	conf := NodeConfig(name, l.Settings)
	conf.DataDir, conf.Driver, conf.Workers = l.DataDir(name), l.Driver, l.Workers
	conf.Listen = config.Listen{API: APIAddress(name), Metrics: MetricsAddress(name), Status: StatusAddress(name)}
	conf.TLS = config.TLS{Dir: l.CredentialsDir(name), Plaintext: []string{"metrics", "status"}}
	for _, member := range l.Members {
		conf.Members = append(conf.Members, config.Member{Name: member, Address: PeerAddress(member)})
	}
	if l.Driver == "dpdk" {
		conf.EAL = []string{"--no-pci", "--no-huge", "--no-shconf", "--no-telemetry", "-m", strconv.Itoa(64 + 32*l.Workers)}
		for i, link := range []*config.Link{&conf.Links.Access, &conf.Links.Core, &conf.Links.Interconnect} {
			device := fmt.Sprint("net_af_packet", i)
			conf.EAL = append(conf.EAL, fmt.Sprintf("--vdev=%s,iface=%s,qpairs=%d,framecnt=4096", device, link.Device, l.Workers))
			link.Device = device
		}
	}
	return conf, conf.Complete()
}

// Launch starts a node's process, and does not wait for it to forward. When the process
// ends, the channel gets an error with its exit status and the last line of its log.
func (l *Lab) Launch(name string) (<-chan error, error) {
	if err := l.checkNode(name); err != nil {
		return nil, err
	}
	if err := l.Signal(name, 0); err == nil { // signal 0 only checks that the process exists
		return nil, fmt.Errorf("%s is running already", name)
	}
	path := l.nodeFile(name, "node.yaml")
	configErr := l.ensureConfig(name, path)
	credentialsErr := l.ensureCredentials(name, pki.Node)
	if err := errors.Join(configErr, credentialsErr); err != nil {
		return nil, err
	}
	log, err := os.OpenFile(l.LogFile(name), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	command := exec.Command(l.Binary, "--config", path)
	command.Stdout, command.Stderr = log, log
	command.Dir = "/"
	command.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // the node outlives this process and its terminal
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
	return ended, os.WriteFile(l.nodeFile(name, "pid"), []byte(strconv.Itoa(command.Process.Pid)), 0o600)
}

// ensureConfig writes a node's configuration file. It leaves an existing file alone, so that it can be edited by hand.
func (l *Lab) ensureConfig(name, path string) error {
	if _, err := os.Stat(path); err == nil {
		return nil
	}
	conf, err := l.config(name)
	if err != nil {
		return err
	}
	return writeConfig(conf, path)
}

func writeConfig(conf *config.Node, path string) error {
	content, err := yaml.Marshal(conf)
	if err != nil {
		return err
	}
	dirErr := os.MkdirAll(filepath.Dir(path), 0o700)
	return errors.Join(dirErr, os.WriteFile(path, content, 0o600))
}

// Start implements [Testbed].
func (l *Lab) Start(ctx context.Context, name string) error {
	return l.startAndAwait(ctx, []string{name}, Forwards(name))
}

// Forwards returns a test of the cluster's status for the end of a node's start. The test passes if
// the node is drained. It also passes if the node is serving, or is new and filling with sessions, and no other
// node still answers ARP for its addresses.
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

// startAndAwait launches nodes, and polls the first of them until accept returns true. It fails as soon as one of them exits.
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
	// Ask a node that was just started: any other may be cut off, or stopped.
	cluster, err := client.New([]string{APIAddress(names[0])}, l.DialAPI)
	if err != nil {
		return err
	}
	defer cluster.Close()
	waiting, cancel := context.WithTimeout(ctx, StartTimeout)
	defer cancel()
	_, err = cluster.Await(waiting, accept)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// PID is the ID of a node's latest process, or 0.
func (l *Lab) PID(name string) int {
	text, _ := os.ReadFile(l.nodeFile(name, "pid"))
	pid, _ := strconv.Atoi(string(text))
	return pid
}

// openProcess returns a pidfd for a node's process, after checking that its ID has not gone to another process.
func (l *Lab) openProcess(name string) (pidfd int, err error) {
	if err := l.checkNode(name); err != nil {
		return 0, err
	}
	pid := l.PID(name)
	pidfd, err = unix.PidfdOpen(pid, 0)
	if err == nil {
		arguments, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
		if bytes.Contains(arguments, []byte(l.nodeFile(name, "node.yaml"))) {
			return pidfd, nil
		}
		_ = unix.Close(pidfd)
	}
	return 0, fmt.Errorf("%s: %w", name, ErrNotRunning)
}

// Signal signals a node's process, and waits for its end after SIGKILL or SIGTERM.
func (l *Lab) Signal(name string, signal unix.Signal) error {
	pidfd, err := l.openProcess(name)
	if err != nil {
		return err
	}
	defer unix.Close(pidfd)
	if err := unix.PidfdSendSignal(pidfd, signal, nil, 0); err != nil {
		return err
	}
	if signal != unix.SIGKILL && signal != unix.SIGTERM {
		return nil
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

// Environment returns the variables that put bricksctl on PATH, and give it the cluster's addresses and the admin's credentials.
func (l *Lab) Environment() map[string]string {
	return map[string]string{
		client.ServerVariable: strings.Join(Servers(l.Members), ","),
		client.TLSVariable:    l.CredentialsDir(adminName),
		"PATH":                filepath.Dir(l.Binary) + string(os.PathListSeparator) + os.Getenv("PATH"),
	}
}

// StartChanged is like Start, but first rewrites the node's configuration file: the usual one, as edited by change.
func (l *Lab) StartChanged(ctx context.Context, name string, change func(*config.Node)) error {
	conf, err := l.config(name)
	if err != nil {
		return err
	}
	change(conf)
	completeErr := conf.Complete()
	writeErr := writeConfig(conf, l.nodeFile(name, "node.yaml"))
	if err := errors.Join(completeErr, writeErr); err != nil {
		return err
	}
	return l.Start(ctx, name)
}
