package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/node/config"
	"github.com/bricks/bricks/internal/testbed/lab"
)

const (
	testpmd = "dpdk-testpmd"
	machine = "n1" // the lab's host that forwarders run on
)

// forwarder is a process between two of the generator's devices. It is stopped but for its turns.
type forwarder struct {
	name    string
	pid     int
	devices [2]port.ID
	judge   func(link port.ID, frame []byte)
	end     func() error
}

// The node is between the generator's first two devices, and testpmd between the others.
var nodeDevices, testpmdDevices = [2]port.ID{0, 1}, [2]port.ID{2, 3}

func (f *forwarder) signal(signal unix.Signal) error { return unix.Kill(f.pid, signal) }

// cpuTime is that of all its threads, with the kernel's work on what they send.
func (f *forwarder) cpuTime() (time.Duration, error) {
	const scheduled = 2 // as clock_getcpuclockid(3) makes a process's clock
	var used unix.Timespec
	err := unix.ClockGettime(int32(^f.pid<<3|scheduled), &used)
	return time.Duration(used.Nano()), err
}

// isolatedEAL keeps DPDK from the machine's own devices, and from its other users.
var isolatedEAL = []string{"--no-pci", "--no-huge", "--no-shconf", "--no-telemetry", "--log-level=*:error", "-m", "128"}

func (b *deviceBench) eal(kind deviceKind, devices [2]port.ID) []string {
	return slices.Concat(isolatedEAL, []string{b.vdev(kind, devices[0], "client"), b.vdev(kind, devices[1], "client")})
}

func (b *deviceBench) vdev(kind deviceKind, id port.ID, role string) string {
	options := fmt.Sprint("iface=", cableName(id))
	switch kind {
	case memif:
		socket := filepath.Join(filepath.Dir(b.lab.LogFile(machine)), "memif") // an abstract one would stay in its namespace
		options = fmt.Sprintf("id=%d,role=%s,socket=%s,socket-abstract=no,mac=%v", id, role, socket, lab.RouterMAC)
	case afPacket:
		options += ",framecnt=4096"
	case afXDP:
	}
	return fmt.Sprintf("--vdev=%s,%s", kind.device(id), options)
}

func (b *deviceBench) startNode(ctx context.Context, m match) (*forwarder, error) {
	err := b.lab.StartChanged(ctx, machine, func(c *config.Node) {
		c.Driver, c.CPUs, c.Links.Interconnect = m.driver, b.cpus[1:], config.Link{}
		c.Links.Access.Device, c.Links.Core.Device = cableName(nodeDevices[0]), cableName(nodeDevices[1])
		if m.driver == "dpdk" {
			c.EAL, c.Links.Access.Device, c.Links.Core.Device = b.eal(m.kind, nodeDevices), m.kind.device(0), m.kind.device(1)
		}
	})
	if err != nil {
		return nil, err
	}
	kill := func() error { return b.lab.Kill(machine) }
	return &forwarder{name: "bricks", pid: b.lab.PID(machine), devices: nodeDevices, judge: b.check, end: kill}, nil
}

func (b *deviceBench) startTestpmd(kind deviceKind) (*forwarder, error) {
	// Its first core only waits for the end of its input.
	command := exec.Command(testpmd, slices.Concat(b.eal(kind, testpmdDevices), []string{
		fmt.Sprintf("--lcores=0@%d,1@%[1]d", b.cpus[1]), "--", "--forward-mode=mac", fmt.Sprint("--burst=", port.MaxBurst),
		fmt.Sprint("--eth-peer=0,", routerMAC), fmt.Sprint("--eth-peer=1,", routerMAC),
		"--total-num-mbufs=16384", "--rxd=1024", "--txd=1024", "--no-mlockall", "--disable-link-check",
	})...)
	var complaints bytes.Buffer
	command.Stderr = &complaints
	input, err := command.StdinPipe()
	if err == nil {
		err = b.lab.In(machine, command.Start)
	}
	if err != nil {
		return nil, err
	}
	f := &forwarder{name: "testpmd", pid: command.Process.Pid, devices: testpmdDevices, judge: b.checkUntouched}
	f.end = func() error {
		defer time.AfterFunc(10*time.Second, func() { _ = command.Process.Kill() }).Stop()
		if err := errors.Join(f.signal(unix.SIGCONT), input.Close(), command.Wait()); err != nil {
			return fmt.Errorf("%s: %w: %s", testpmd, err, &complaints)
		}
		return nil
	}
	return f, nil
}
