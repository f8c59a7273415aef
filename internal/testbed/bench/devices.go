package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/priority"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/afxdp"
	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// deviceSetup is one comparison: bricks-node with one of its drivers beside DPDK's test forwarder testpmd, both on the
// same kind of device.
type deviceSetup struct {
	name   string // as in --devices
	driver string // as in the node's configuration
	kind   deviceKind
}

// deviceSetups run in this order. DPDK's XDP program stays attached when the node is killed, so that setup is the last.
var deviceSetups = []deviceSetup{
	{"afpacket", "afpacket", afPacket},
	{"afxdp", "afxdp", afXDP},
	{"dpdk-memif", "dpdk", memif},
	{"dpdk-afpacket", "dpdk", afPacket},
	{"dpdk-afxdp", "dpdk", afXDP},
}

// DeviceNames returns the choices for DeviceOptions.Devices.
func DeviceNames() (names []string) {
	for _, setup := range deviceSetups {
		names = append(names, setup.name)
	}
	return names
}

// DeviceOptions describe a run of [Devices].
type DeviceOptions struct {
	Devices          []string // from DeviceNames
	Sessions, Rounds int
	Duration         time.Duration // of the node's turn, and of testpmd's, in each round
	Note             func(string)  // is told of setups that are left out, and of lost packets
}

// Check reports what is wrong with the options.
func (o DeviceOptions) Check() error {
	for _, name := range o.Devices {
		if !slices.Contains(DeviceNames(), name) {
			return fmt.Errorf("--devices: %q is none of %s", name, strings.Join(DeviceNames(), ", "))
		}
	}
	if o.Duration <= 0 || o.Duration > time.Minute {
		return errors.New("--duration must be above 0, and a minute at most")
	}
	return nil
}

// deviceBenchmark is the state of one run of Devices. A generator in this process loads one device
// under test (DUT) at a time, which is the node or testpmd, while the other is stopped.
type deviceBenchmark struct {
	options    DeviceOptions
	lab        *lab.Lab
	generator  *generator
	cpus       []int // the first is the generator's, and the others are the DUTs'
	hasTestpmd bool
	samples    Samples
}

// Devices measures the packet rate and CPU time of a lab's only node on each chosen kind of device, in turns with
// dpdk-testpmd's MAC forwarding as the baseline. It calls step after each kind.
func Devices(ctx context.Context, l *lab.Lab, options DeviceOptions, step func()) ([]Figure, error) {
	b := &deviceBenchmark{options: options, generator: newGenerator(options.Sessions), lab: l}
	_, err := exec.LookPath(testpmd)
	b.hasTestpmd = err == nil
	if !b.hasTestpmd {
		options.Note("leaving out the baseline: " + testpmd + " is not in PATH; Debian has it in dpdk-dev")
	}
	setups := options.possibleSetups()
	if len(setups) == 0 {
		return nil, errors.New("no device is left to measure")
	}
	if err := b.prepare(ctx); err != nil {
		return nil, err
	}
	for _, setup := range setups {
		if err := b.measureSetup(ctx, setup); err != nil {
			return nil, fmt.Errorf("%s: %w", setup.name, err)
		}
		step()
	}
	return b.samples.Figures(), nil
}

// possibleSetups returns the chosen setups that this binary and this user can run, and notes the others.
func (o DeviceOptions) possibleSetups() (possible []deviceSetup) {
	for _, setup := range deviceSetups {
		switch {
		case !slices.Contains(o.Devices, setup.name):
		case setup.driver == "dpdk" && !dpdk.Built:
			o.Note(fmt.Sprintf("leaving out %s: %v", setup.name, dpdk.ErrNotBuilt))
		case setup.kind == afXDP && !afxdp.Permitted():
			o.Note(fmt.Sprintf("leaving out %s: XDP needs the machine's root", setup.name))
		default:
			possible = append(possible, setup)
		}
	}
	return possible
}

// prepare adds the veth pairs and stores the sessions. Then it stops the node, which each setup starts again with its own driver.
func (b *deviceBenchmark) prepare(ctx context.Context) (err error) {
	b.cpus = priority.AllowedCPUs()
	if len(b.cpus) < 2 {
		return errors.New("this takes two cores: one for the generator, and one for the forwarder")
	}
	for id := range port.ID(generatorDevices) {
		err = errors.Join(err, b.lab.AddCable(dutHost, vethName(id)))
	}
	// Without this variable, DPDK's AF_XDP device leaves files in /sys/fs/bpf.
	envErr := os.Setenv("LIBXDP_SKIP_DISPATCHER", "1")
	createErr := b.createSessions(ctx)
	stopErr := b.lab.Signal(dutHost, unix.SIGTERM)
	return errors.Join(err, envErr, createErr, stopErr)
}

// createSessions creates an API session for each UE, and gives the generator the uplink TEIDs that the node chose.
func (b *deviceBenchmark) createSessions(ctx context.Context) error {
	cluster, err := lab.Connect(b.lab)
	if err != nil {
		return err
	}
	defer cluster.Close()
	teids := make([]uint32, b.options.Sessions) // by UE index
	err = cluster.Bulk(ctx, b.options.Sessions, func(i int) *api.Write {
		ue := ueAt(i)
		return client.Add(&api.Session{
			Ue: []string{ue.address().String()}, Ran: ranAddress.String(), DownlinkTeid: ue.downlinkTEID(),
			Qfi: qfi, MaxUplinkKbps: unreachableKbps, MaxDownlinkKbps: unreachableKbps,
		})
	}, func(i int, result *api.WriteResult) error {
		teids[i] = result.Session.GetUplinkTeid()
		return client.Err(result)
	})
	for i, ue := range b.generator.tester.order {
		b.generator.uplinkTEIDs[i] = teids[ue.index()]
	}
	return err
}

// measureSetup starts both DUTs on the setup's kind of device, has them take turns for all rounds, and ends them.
func (b *deviceBenchmark) measureSetup(ctx context.Context, setup deviceSetup) (err error) {
	driver, err := b.openGeneratorDevices(setup.kind)
	if err != nil {
		return err
	}
	var duts []*deviceUnderTest
	defer func() {
		for _, dut := range duts {
			err = errors.Join(err, dut.end())
		}
		err = errors.Join(err, driver.Close())
	}()
	node, err := b.startNode(ctx, setup)
	if err != nil {
		return err
	}
	duts = append(duts, node)
	if b.hasTestpmd {
		baseline, err := b.startTestpmd(setup.kind)
		if err != nil {
			return err
		}
		duts = append(duts, baseline)
	}
	return runOnCPU(b.cpus[0], func() error {
		b.generator.queue = driver.Queue(0)
		// Round -1 is not measured. It waits until each DUT forwards, and leaves it stopped.
		for round := -1; round < b.options.Rounds; round++ {
			for _, dut := range duts {
				if err := b.runTurn(ctx, setup, dut, round >= 0); err != nil {
					return fmt.Errorf("%s: %w", dut.name, err)
				}
			}
		}
		return nil
	})
}

// runTurn resumes a DUT and warms it up, records a run of the generator if measured is set, and stops the DUT again.
func (b *deviceBenchmark) runTurn(ctx context.Context, setup deviceSetup, dut *deviceUnderTest, measured bool) (err error) {
	b.generator.devices, b.generator.check = dut.devices, dut.check
	defer func() { err = errors.Join(err, dut.signal(unix.SIGSTOP)) }()
	if err := errors.Join(dut.signal(unix.SIGCONT), b.generator.warmUp(ctx)); err != nil {
		return err
	}
	if !measured {
		return nil
	}
	cpuBefore, _ := dut.cpuTime() // if this fails, so does the next reading
	result, err := b.generator.run(b.options.Duration, time.Second)
	cpuAfter, clockErr := dut.cpuTime()
	if err := errors.Join(err, clockErr); err != nil {
		return err
	}
	if result.lost > 0 {
		b.options.Note(fmt.Sprintf("%s: a turn of %s lost %d packets of %d", setup.name, dut.name, result.lost, result.packets))
	}
	record := func(unit, baseline string, value float64) {
		b.samples.Add(Subject{What: setup.name, Who: dut.name, Size: b.options.Sessions, Unit: unit, Baseline: baseline}, value)
	}
	record("Mpps", "testpmd", float64(result.packets)/result.elapsed.Seconds()/1e6)
	record("CPU ns/packet", "testpmd", float64(cpuAfter-cpuBefore)/float64(max(result.packets, 1)))
	// If this is near 0, the generator is the limit, and the DUT could do more.
	record("% generator idle", "", 100*float64(result.idle)/float64(result.elapsed))
	return nil
}

// runOnCPU runs work on a thread that is pinned to one CPU, and that ends with it.
func runOnCPU(cpu int, work func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		var set unix.CPUSet
		set.Set(cpu)
		if err := unix.SchedSetaffinity(0, &set); err != nil {
			done <- err
			return
		}
		done <- work()
	}()
	return <-done
}
