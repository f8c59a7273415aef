package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/node/config"
)

const (
	// testpmd is DPDK's test program, whose MAC forwarding is the baseline.
	testpmd = "dpdk-testpmd"
	// dutHost names the lab's network namespace in which both devices under test run.
	dutHost = "n1"
)

// deviceUnderTest (DUT) is a process that forwards between two of the generator's devices:
// bricks-node or testpmd. The two share a CPU, so each is kept stopped by SIGSTOP, except during its turns.
type deviceUnderTest struct {
	name    string // in the figures
	pid     int
	devices [2]port.ID                       // the generator's devices that face the DUT, by link (access, core)
	check   func(link port.ID, frame []byte) // checks a frame that the DUT has sent
	end     func() error                     // ends the process
}

func (d *deviceUnderTest) signal(signal unix.Signal) error { return unix.Kill(d.pid, signal) }

// cpuTime returns the CPU time of all the process's threads, including the kernel's work on what they send.
func (d *deviceUnderTest) cpuTime() (time.Duration, error) {
	// The clock's ID is made from the PID, as by clock_getcpuclockid(3).
	const cpuClockSched = 2
	var used unix.Timespec
	err := unix.ClockGettime(int32(^d.pid<<3|cpuClockSched), &used)
	return time.Duration(used.Nano()), err
}

// startNode starts bricks-node with the setup's driver and devices, on all CPUs but the generator's.
func (b *deviceBenchmark) startNode(ctx context.Context, setup deviceSetup) (*deviceUnderTest, error) {
	err := b.lab.StartChanged(ctx, dutHost, func(conf *config.Node) {
		conf.Driver, conf.CPUs, conf.Links.Interconnect = setup.driver, b.cpus[1:], config.Link{}
		deviceName := vethName
		if setup.driver == "dpdk" {
			conf.EAL = b.dutEAL(setup.kind, nodeDevices)
			deviceName = setup.kind.dpdkName
		}
		conf.Links.Access.Device = deviceName(nodeDevices[port.Access])
		conf.Links.Core.Device = deviceName(nodeDevices[port.Core])
	})
	if err != nil {
		return nil, err
	}
	return &deviceUnderTest{
		name: "bricks", pid: b.lab.PID(dutHost), devices: nodeDevices, check: b.generator.tester.check,
		end: func() error { return b.lab.Kill(dutHost) },
	}, nil
}

// startTestpmd starts testpmd's MAC forwarding on the given kind of device, on the CPU of the node's first worker.
func (b *deviceBenchmark) startTestpmd(kind deviceKind) (*deviceUnderTest, error) {
	// Both lcores share one CPU, because lcore 0 only waits for the end of standard input.
	command := exec.Command(testpmd, slices.Concat(b.dutEAL(kind, testpmdDevices), []string{
		fmt.Sprintf("--lcores=0@%d,1@%[1]d", b.cpus[1]), "--", "--forward-mode=mac", fmt.Sprint("--burst=", port.MaxBurst),
		fmt.Sprint("--eth-peer=0,", routerMAC), fmt.Sprint("--eth-peer=1,", routerMAC),
		"--total-num-mbufs=16384", "--rxd=1024", "--txd=1024", "--no-mlockall", "--disable-link-check",
	})...)
	var stderr bytes.Buffer
	command.Stderr = &stderr
	stdin, err := command.StdinPipe()
	if err != nil {
		return nil, err
	}
	if err := b.lab.In(dutHost, command.Start); err != nil {
		return nil, err
	}
	dut := &deviceUnderTest{name: "testpmd", pid: command.Process.Pid, devices: testpmdDevices, check: b.generator.tester.checkMACForwarded}
	dut.end = func() error {
		// testpmd exits when its input ends, and is killed if that takes too long.
		killer := time.AfterFunc(10*time.Second, func() { _ = command.Process.Kill() })
		defer killer.Stop()
		if err := errors.Join(dut.signal(unix.SIGCONT), stdin.Close(), command.Wait()); err != nil {
			return fmt.Errorf("%s: %w: %s", testpmd, err, &stderr)
		}
		return nil
	}
	return dut, nil
}
