package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// sandboxVariable names the environment variable that marks a process that Sandbox
// started. Its value is "probe" for the trial run, and "run" for the real one.
const sandboxVariable = "BRICKS_LAB_SANDBOX"

// ErrNoSandbox means that this machine does not let an unprivileged user build a lab in a user namespace.
var ErrNoSandbox = errors.New("user namespaces are not available")

// Permitted reports whether this process may build a lab.
func Permitted() bool {
	var held [2]unix.CapUserData
	const needed = 1<<unix.CAP_SYS_ADMIN | 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW
	return unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &held[0]) == nil && held[0].Effective&needed == needed
}

// Sandbox returns a command that runs this program's command line again, as root of a new user
// namespace, where it may build labs. Call cleanup afterwards, to remove the labs' files.
func Sandbox() (command *exec.Cmd, cleanup func(), err error) {
	self, err := os.Executable()
	if err != nil {
		return nil, nil, err
	}
	prepare := func(mode string) *exec.Cmd {
		c := exec.Command(self, os.Args[1:]...)
		c.Env = append(os.Environ(), sandboxVariable+"="+mode)
		c.SysProcAttr = &syscall.SysProcAttr{
			Cloneflags:  unix.CLONE_NEWUSER | unix.CLONE_NEWNS | unix.CLONE_NEWNET,
			UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		}
		return c
	}
	if os.Getenv(sandboxVariable) != "" {
		return nil, nil, ErrNoSandbox
	}
	// Some systems grant the namespace, and then refuse mounts or bridges in it, so try those first.
	if err := prepare("probe").Run(); err != nil {
		return nil, nil, ErrNoSandbox
	}
	dir, err := os.MkdirTemp("", "bricks-lab-")
	if err != nil {
		return nil, nil, err
	}
	command = prepare("run")
	command.Env = append(command.Env, DirVariable+"="+dir)
	return command, func() { _ = os.RemoveAll(dir) }, nil
}

// EnterSandbox prepares a process that Sandbox started, and does nothing in any other
// process. A program that uses Sandbox must call it first in main. In a trial run it exits.
func EnterSandbox() {
	mode := os.Getenv(sandboxVariable)
	if mode == "" {
		return
	}
	// Named namespaces live under /run, which must be ours to write.
	err := unix.Mount("tmpfs", "/run", "tmpfs", 0, "")
	if mode == "probe" {
		bridgeErr := createBridges()
		vethErr := netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "a"}, PeerName: "b"})
		hostErr := prepareHost(dualStack)
		if errors.Join(err, bridgeErr, vethErr, hostErr) != nil {
			os.Exit(1)
		}
		os.Exit(0)
	}
	if err = errors.Join(err, os.Unsetenv(sandboxVariable)); err != nil {
		fmt.Fprintln(os.Stderr, "prepare the user namespace:", err)
		os.Exit(1)
	}
}
