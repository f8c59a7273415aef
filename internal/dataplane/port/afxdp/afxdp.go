// Package afxdp is a port driver for Linux interfaces, through AF_XDP sockets and with no cgo.
// An XDP program redirects every frame to a socket, so the kernel's own stack sees none of them.
//
// Each worker has one socket on each device, bound to the device's queue of the same index.
// A device must therefore have exactly one receive queue for each worker.
//
// Each worker also has one block of buffers (a UMEM), which all of its sockets share with the kernel.
// A packet therefore leaves from the buffer that it arrived in. If the devices' kernel
// drivers support zero-copy, it is never copied at all.
package afxdp

import (
	"errors"
	"fmt"
	"os"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/netdev"
	"github.com/bricks/bricks/internal/inet"
)

// Driver implements [port.Driver].
type Driver struct {
	devices []*device
	queues  []*queue
}

// device is one open interface.
type device struct {
	*netdev.Interface
	program *program
	sockets []*socket // one for each queue
}

// Open opens interfaces of the calling thread's network namespace.
func Open(config port.Config) (*Driver, error) { return OpenWithin(config, netdev.Here) }

// OpenWithin is Open for interfaces in other network namespaces. It opens each device inside a call of within.
func OpenWithin(config port.Config, within netdev.NamespaceFunc) (*Driver, error) {
	bufferSize, err := bufferSizeFor(config)
	if err != nil {
		return nil, err
	}
	d := &Driver{}
	for range config.Queues {
		d.queues = append(d.queues, newQueue(len(config.Devices), bufferSize))
	}
	for id, wanted := range config.Devices {
		if err := within(port.ID(id), func() error { return d.openDevice(wanted) }); err != nil {
			if errors.Is(err, os.ErrPermission) {
				err = fmt.Errorf("%w: run as the machine's root, or with CAP_BPF, CAP_IPC_LOCK, CAP_NET_ADMIN and CAP_NET_RAW", err)
			}
			return nil, errors.Join(fmt.Errorf("interface %q: %w", wanted.Name, err), d.Close())
		}
	}
	return d, nil
}

// openDevice prepares an interface, attaches the XDP program, and gives each queue a socket on it.
func (d *Driver) openDevice(wanted port.Device) error {
	link, err := netdev.Open(wanted, netdev.RxVLAN)
	if err != nil {
		return err
	}
	dev := &device{Interface: link}
	d.devices = append(d.devices, dev)
	// A socket gets the frames of one queue, so those of any further queue would be lost.
	if err := netdev.CheckQueues(link.Name, len(d.queues)); err != nil {
		return err
	}
	dev.program, err = attachProgram(link, len(d.queues))
	if err != nil {
		return err
	}
	for index, q := range d.queues {
		s, err := q.addSocket(link.Index, index, dev.program.native)
		if err != nil {
			return err
		}
		dev.sockets = append(dev.sockets, s)
		if err := dev.program.register(index, s); err != nil {
			return err
		}
	}
	return nil
}

// Mode says how a device's frames reach the sockets: "zero-copy", "copy" if its kernel
// driver copies them, or "generic" if the program could not be attached to that driver.
func (d *Driver) Mode(id port.ID) string {
	switch dev := d.devices[id]; {
	case !dev.program.native:
		return "generic"
	case dev.sockets[0].isZeroCopy():
		return "zero-copy"
	default:
		return "copy"
	}
}

// Queue implements [port.Driver].
func (d *Driver) Queue(index int) port.Queue { return d.queues[index] }

// MAC implements [port.Driver].
func (d *Driver) MAC(id port.ID) inet.MAC { return d.devices[id].MAC }

// LinkUp implements [port.Driver].
func (d *Driver) LinkUp(id port.ID) bool { return d.devices[id].HasCarrier() }

// Missed implements [port.Driver].
func (d *Driver) Missed(id port.ID) (frames uint64) {
	for _, s := range d.devices[id].sockets {
		frames += s.missed()
	}
	return frames
}

// Close implements [port.Driver].
func (d *Driver) Close() (err error) {
	for _, dev := range d.devices {
		if dev.program != nil {
			err = errors.Join(err, dev.program.close())
		}
		for _, s := range dev.sockets {
			err = errors.Join(err, s.close())
		}
		err = errors.Join(err, dev.Close())
	}
	return err
}
