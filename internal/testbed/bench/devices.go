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
	"github.com/bricks/bricks/internal/dataplane/port/afpacket"
	"github.com/bricks/bricks/internal/dataplane/port/afxdp"
	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// deviceKind is DPDK's name for a kind of device.
type deviceKind string

const (
	memif    deviceKind = "net_memif"
	afXDP    deviceKind = "net_af_xdp"
	afPacket deviceKind = "net_af_packet"
)

func (k deviceKind) device(id port.ID) string { return fmt.Sprint(k, id) }

func cableName(id port.ID) string { return fmt.Sprint("bench", id) }

// match sets one of the node's drivers against testpmd, on a kind of device.
type match struct {
	name, driver string
	kind         deviceKind
}

// DPDK's XDP program outlives a killed node, so that match is the last.
var matches = []match{
	{"afpacket", "afpacket", afPacket},
	{"afxdp", "afxdp", afXDP},
	{"dpdk-memif", "dpdk", memif},
	{"dpdk-afpacket", "dpdk", afPacket},
	{"dpdk-afxdp", "dpdk", afXDP},
}

// DeviceNames are the choices for DeviceOptions.Devices.
func DeviceNames() (names []string) {
	for _, m := range matches {
		names = append(names, m.name)
	}
	return names
}

// DeviceOptions describe a run of Devices.
type DeviceOptions struct {
	Devices          []string
	Sessions, Rounds int
	Duration         time.Duration // of a round, for each forwarder
	Note             func(string)  // is told what is left out or lost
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

type deviceBench struct {
	DeviceOptions
	*generator
	lab        *lab.Lab
	cpus       []int // the generator's and the forwarders'
	hasTestpmd bool
	sheet      Sheet
}

// Devices measures the only node of a lab on each kind of device, in turns with
// testpmd's MAC forwarding. It calls step after each.
func Devices(ctx context.Context, l *lab.Lab, options DeviceOptions, step func()) ([]Figure, error) {
	b := &deviceBench{DeviceOptions: options, generator: newGenerator(options.Sessions), lab: l}
	chosen := b.choose()
	if len(chosen) == 0 {
		return nil, errors.New("no device is left to measure")
	}
	if err := b.prepare(ctx); err != nil {
		return nil, err
	}
	for _, m := range chosen {
		if err := b.play(ctx, m); err != nil {
			return nil, fmt.Errorf("%s: %w", m.name, err)
		}
		step()
	}
	return b.sheet.Figures(), nil
}

func (b *deviceBench) choose() (chosen []match) {
	_, err := exec.LookPath(testpmd)
	if b.hasTestpmd = err == nil; !b.hasTestpmd {
		b.Note("leaving out the baseline: " + testpmd + " is not in PATH; Debian has it in dpdk-dev")
	}
	for _, m := range matches {
		switch {
		case !slices.Contains(b.Devices, m.name):
		case m.driver == "dpdk" && !dpdk.Built:
			b.Note(fmt.Sprintf("leaving out %s: %v", m.name, dpdk.ErrNotBuilt))
		case m.kind == afXDP && !afxdp.Permitted():
			b.Note(fmt.Sprintf("leaving out %s: XDP needs the machine's root", m.name))
		default:
			chosen = append(chosen, m)
		}
	}
	return chosen
}

func (b *deviceBench) prepare(ctx context.Context) (err error) {
	if b.cpus = priority.AllowedCPUs(); len(b.cpus) < 2 {
		return errors.New("this takes two cores: one for the generator, and one for the forwarder")
	}
	for id := range port.ID(4) {
		err = errors.Join(err, b.lab.AddCable(machine, cableName(id)))
	}
	// Without this, DPDK's AF_XDP device leaves files in /sys/fs/bpf.
	return errors.Join(err, os.Setenv("LIBXDP_SKIP_DISPATCHER", "1"), b.createSessions(ctx), b.lab.Signal(machine, unix.SIGTERM))
}

func (b *deviceBench) createSessions(ctx context.Context) error {
	cluster, err := lab.Connect(b.lab)
	if err != nil {
		return err
	}
	defer cluster.Close()
	teids := make([]uint32, b.Sessions)
	err = cluster.Bulk(ctx, b.Sessions, func(i int) *api.Write {
		const kbps = 1 << 30 // so that the policer runs, and lets everything through
		s := subscriberOf(i)
		return client.Add(&api.Session{
			Ue: []string{inet.Addr4(uint32(s)).String()}, Ran: ranAddress.String(), DownlinkTeid: s.downlinkTEID(),
			Qfi: qfi, MaxUplinkKbps: kbps, MaxDownlinkKbps: kbps,
		})
	}, func(i int, result *api.WriteResult) error {
		teids[i] = result.Session.GetUplinkTeid()
		return client.Err(result)
	})
	for i, s := range b.order {
		b.teids[i] = teids[s-subscriberOf(0)]
	}
	return err
}

// openFarEnds opens the generator's devices, which are of the forwarders' kind.
func (b *deviceBench) openFarEnds(kind deviceKind) (driver port.Driver, err error) {
	conf, eal := port.Config{Queues: 1}, isolatedEAL
	for id := range port.ID(4) {
		conf.Devices = append(conf.Devices, port.Device{Name: cableName(id), MTU: lab.MTU})
		if kind == memif {
			conf.Devices[id].Name, eal = kind.device(id), append(eal, b.vdev(kind, id, "server"))
		}
	}
	if kind == memif {
		return dpdk.Open(conf, eal)
	}
	err = b.lab.In("switch", func() error {
		if kind == afXDP {
			driver, err = afxdp.Open(conf)
		} else {
			driver, err = afpacket.Open(conf)
		}
		return err
	})
	return driver, err
}

func (b *deviceBench) play(ctx context.Context, m match) (err error) {
	driver, err := b.openFarEnds(m.kind)
	if err != nil {
		return err
	}
	var forwarders []*forwarder
	defer func() {
		for _, f := range forwarders {
			err = errors.Join(err, f.end())
		}
		err = errors.Join(err, driver.Close())
	}()
	f, err := b.startNode(ctx, m)
	if err != nil {
		return err
	}
	if forwarders = append(forwarders, f); b.hasTestpmd {
		if f, err = b.startTestpmd(m.kind); err != nil {
			return err
		}
		forwarders = append(forwarders, f)
	}
	return onCore(b.cpus[0], func() error {
		b.queue = driver.Queue(0)
		for round := -1; round < b.Rounds; round++ { // the first only sees both started and stopped
			for _, f := range forwarders {
				if err := b.turn(ctx, m, f, round >= 0); err != nil {
					return fmt.Errorf("%s: %w", f.name, err)
				}
			}
		}
		return nil
	})
}

func (b *deviceBench) turn(ctx context.Context, m match, f *forwarder, counts bool) (err error) {
	b.devices, b.judge = f.devices, f.judge
	defer func() { err = errors.Join(err, f.signal(unix.SIGSTOP)) }()
	if err := errors.Join(f.signal(unix.SIGCONT), b.warmUp(ctx)); err != nil || !counts {
		return err
	}
	before, _ := f.cpuTime()
	l, err := b.run(b.Duration, time.Second)
	after, clockErr := f.cpuTime()
	if err := errors.Join(err, clockErr); err != nil {
		return err
	}
	if l.lost > 0 {
		b.Note(fmt.Sprintf("%s: a turn of %s lost %d packets of %d", m.name, f.name, l.lost, l.packets))
	}
	add := func(unit, baseline string, value float64) {
		b.sheet.Add(Subject{What: m.name, Who: f.name, Size: b.Sessions, Unit: unit, Baseline: baseline}, value)
	}
	add("Mpps", "testpmd", float64(l.packets)/l.took.Seconds()/1e6)
	add("CPU ns/packet", "testpmd", float64(after-before)/float64(max(l.packets, 1)))
	// Near 0, the generator is the limit, and the forwarder could do more.
	add("% generator idle", "", 100*float64(l.idle)/float64(l.took))
	return nil
}

// onCore runs work on a pinned thread, which ends with it.
func onCore(cpu int, work func() error) error {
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
