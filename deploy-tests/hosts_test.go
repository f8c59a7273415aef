//go:build deploy

package deploytests

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/testbed/lab"
)

// patience is far more than anything should take.
const patience = 3 * time.Minute

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(200 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

func write(t *testing.T, path, content string) {
	t.Helper()
	check(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(content), 0o644)))
}

// hostTree returns the file system that all hosts start from. It is made once, and cached.
func hostTree(t *testing.T) string {
	recipe, err := os.ReadFile("host-tree.sh")
	check(t, err)
	cache, err := os.UserCacheDir()
	check(t, err)
	tree := filepath.Join(cache, "bricks", fmt.Sprintf("host-%.4x", sha256.Sum256(recipe)))
	if _, err := os.Stat(tree); err != nil {
		run(t, "./host-tree.sh", tree)
	}
	return tree
}

// host is a container that boots systemd in the network namespace of one of the lab's nodes.
type host struct {
	site
	name string
}

// file returns a path in the directory that holds the container's file system, console and process ID.
func (h host) file(name string) string { return filepath.Join(h.dir, "hosts", h.name, name) }

// create mounts the host's file system as an overlay on tree, and gives its interfaces the names eth1 to eth3.
func (h host) create(tree string) {
	for _, dir := range []string{"root", "upper", "work"} {
		check(h.t, os.MkdirAll(h.file(dir), 0o755))
	}
	layers := fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s", tree, h.file("upper"), h.file("work"))
	check(h.t, unix.Mount("overlay", h.file("root"), "overlay", 0, layers))
	write(h.t, h.file("root/home/deployer/.ssh/authorized_keys"), run(h.t, "cat", h.path("key.pub")))
	write(h.t, h.file("root/etc/hostname"), h.name+"\n")
	write(h.t, h.file("root/etc/hosts"), "127.0.0.1 localhost "+h.name+"\n")
	for i, link := range []lab.Link{lab.Access, lab.Core, lab.Interconnect} {
		run(h.t, "ip", "-netns", h.Name+"-"+h.name, "link", "set", string(link), "down")
		run(h.t, "ip", "-netns", h.Name+"-"+h.name, "link", "set", string(link), "name", fmt.Sprint("eth", i+1))
	}
}

// cgroups returns the host's cgroup in each hierarchy that systemd uses. The machine
// that runs the tests may have no systemd to make them.
func (h host) cgroups() (dirs []string) {
	for _, root := range []string{"/sys/fs/cgroup", "/sys/fs/cgroup/unified", "/sys/fs/cgroup/systemd"} {
		if _, err := os.Stat(filepath.Join(root, "cgroup.procs")); err == nil {
			dirs = append(dirs, filepath.Join(root, h.Name+"-"+h.name))
		}
	}
	return dirs
}

// boot starts the container and waits for SSH. The interfaces start down and with the default MTU, as after power-on.
func (h host) boot() {
	const script = `set -e
		for device in eth1 eth2 eth3; do ip link set $device down mtu 1500; done
		for cgroup in $CGROUPS; do mkdir -p $cgroup; echo $$ >$cgroup/cgroup.procs; done
		exec systemd-nspawn --boot --keep-unit --register=no --console=read-only --resolv-conf=off --link-journal=no \
			--capability=CAP_NET_ADMIN,CAP_IPC_LOCK,CAP_BPF --system-call-filter=bpf "$@"`
	console, err := os.Create(h.file("console"))
	check(h.t, err)
	defer console.Close()
	name := h.Name + "-" + h.name
	command := exec.Command("sh", "-c", script, "sh", "--directory", h.file("root"), "--machine", name,
		"--network-namespace-path", "/run/netns/"+name, "--bind-ro", h.path("dist")+":/srv")
	command.Env = append(os.Environ(), "CGROUPS="+strings.Join(h.cgroups(), " "), "SYSTEMD_NSPAWN_API_VFS_WRITABLE=network")
	command.Stdout, command.Stderr, command.SysProcAttr = console, console, &syscall.SysProcAttr{Setsid: true}
	check(h.t, h.In(h.name, command.Start))
	var ended atomic.Bool
	go func() {
		_ = command.Wait() // the console has the outcome
		ended.Store(true)
	}()
	write(h.t, h.file("pid"), strconv.Itoa(command.Process.Pid))
	eventually(h.t, h.name+" boots", func() bool {
		if ended.Load() {
			h.t.Fatal(run(h.t, "cat", h.file("console")))
		}
		_, err := h.try("true")
		return err == nil
	})
}

// pid returns the process ID of the host's systemd-nspawn, or 0 if it is not running.
func (h host) pid() int {
	text, _ := os.ReadFile(h.file("pid"))
	pid, _ := strconv.Atoi(string(text))
	if arguments, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)); strings.Contains(string(arguments), h.file("root")) {
		return pid
	}
	return 0
}

func (h host) shutDown() {
	if pid := h.pid(); pid != 0 {
		check(h.t, unix.Kill(pid, unix.SIGTERM))
	}
	eventually(h.t, h.name+" is off", func() bool { return h.pid() == 0 })
	for _, cgroup := range h.cgroups() {
		if _, err := os.Stat(cgroup); !errors.Is(err, fs.ErrNotExist) {
			run(h.t, "find", cgroup, "-depth", "-type", "d", "-delete")
		}
	}
}

func (h host) destroy() {
	h.shutDown()
	_ = unix.Unmount(h.file("root"), unix.MNT_DETACH) // create may not have come so far
}

// try runs a script as root, over SSH.
func (h host) try(script string) (string, error) {
	command := exec.Command("ssh", "-F", h.path("ssh_config"), lab.Control.Addresses(lab.NodeHost(h.name))[0], "sudo sh -e")
	command.Stdin = strings.NewReader(script)
	return h.asOperator(command)
}

// sh is like try, but ends the test if the script fails.
func (h host) sh(script string) string {
	h.t.Helper()
	printed, err := h.try(script)
	if err != nil {
		h.t.Fatalf("%s on %s: %v\n%s", script, h.name, err, printed)
	}
	return printed
}

// service returns a property of the host's bricks-node unit.
func (h host) service(property string) string {
	return h.sh("systemctl show bricks-node --value --property " + property)
}

// runningVersion returns the version of the node's running process, which may differ from the installed one.
func (h host) runningVersion() string {
	return h.sh("/proc/" + h.service("MainPID") + "/exe --version")
}
