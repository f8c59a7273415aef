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

// sandboxVariable marks a process that Sandbox started.
const sandboxVariable = "BRICKS_LAB_SANDBOX"

// ErrNoSandbox means that this machine gives no unprivileged user namespaces.
var ErrNoSandbox = errors.New("user namespaces are not available")

// Permitted reports whether this process may build a lab.
func Permitted() bool {
	var held [2]unix.CapUserData
	const needed = 1<<unix.CAP_SYS_ADMIN | 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW
	return unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &held[0]) == nil && held[0].Effective&needed == needed
}

// Sandbox returns this program's command line again, to be run as root of a user
// namespace, where it may build labs. Cleanup removes what they leave.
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
	// Some systems grant the namespace and then refuse what it is for, so try first.
	if os.Getenv(sandboxVariable) != "" || prepare("probe").Run() != nil {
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

// EnterSandbox must be the first thing that a program using Sandbox does. In any
// other process it does nothing.
func EnterSandbox() {
	mode := os.Getenv(sandboxVariable)
	if mode == "" {
		return
	}
	// Named namespaces live under /run, which must be ours to write.
	err := unix.Mount("tmpfs", "/run", "tmpfs", 0, "")
	if mode == "probe" {
		if errors.Join(
			err,
			createBridges(),
			netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "a"}, PeerName: "b"}),
			prepareHost(true),
		) != nil {
			os.Exit(1)
		}
		os.Exit(0)
	}
	if err = errors.Join(err, os.Unsetenv(sandboxVariable)); err != nil {
		fmt.Fprintln(os.Stderr, "prepare the user namespace:", err)
		os.Exit(1)
	}
}
