// Package afpacket is a port driver for any Linux interface, through the memory-mapped rings
// of AF_PACKET sockets (see packet(7)). It needs CAP_NET_RAW and CAP_NET_ADMIN, and no cgo.
//
// Each worker has one socket on each device, and the kernel spreads a device's frames over
// its sockets by flow. Frames are copied between the rings and the worker's own buffers.
//
// The kernel's own stack sees every frame too, so the interface should have no addresses.
package afpacket

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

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
	sockets []*socket     // one for each queue
	missed  atomic.Uint64 // frames that the kernel or a socket has dropped
}

// Open opens interfaces of the calling thread's network namespace.
func Open(config port.Config) (*Driver, error) { return OpenWithin(config, netdev.Here) }

// OpenWithin is Open for interfaces in other network namespaces. It opens each device inside a call of within.
func OpenWithin(config port.Config, within netdev.NamespaceFunc) (*Driver, error) {
	d := &Driver{}
	for range config.Queues {
		d.queues = append(d.queues, &queue{Pool: port.NewPool(config.FrameRoom())})
	}
	for id, wanted := range config.Devices {
		if err := within(port.ID(id), func() error { return d.openDevice(wanted, config.FrameRoom()) }); err != nil {
			if errors.Is(err, unix.EPERM) {
				err = fmt.Errorf("%w: run as root, or with CAP_NET_RAW and CAP_NET_ADMIN", err)
			}
			return nil, errors.Join(fmt.Errorf("interface %q: %w", wanted.Name, err), d.Close())
		}
	}
	return d, nil
}

// openDevice prepares an interface, and gives each queue a socket on it.
func (d *Driver) openDevice(wanted port.Device, frameRoom int) error {
	// Frames that GRO has merged exceed the MTU, and a gateway could only drop them.
	link, err := netdev.Open(wanted, netdev.GRO)
	if err != nil {
		return err
	}
	dev := &device{Interface: link}
	d.devices = append(d.devices, dev)
	for _, q := range d.queues {
		s, err := openSocket(link.Index, frameRoom, &dev.missed)
		if err != nil {
			return err
		}
		dev.sockets = append(dev.sockets, s)
		q.sockets = append(q.sockets, s)
		q.pollFDs = append(q.pollFDs, unix.PollFd{Fd: int32(s.fd), Events: unix.POLLIN})
	}
	return fanOut(dev.sockets)
}

// SeeOutgoing makes the driver also receive the frames that other sockets send on its devices.
func (d *Driver) SeeOutgoing() (err error) {
	for _, dev := range d.devices {
		for _, s := range dev.sockets {
			err = errors.Join(err, unix.SetsockoptInt(s.fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 0))
		}
	}
	return err
}

// Queue implements [port.Driver].
func (d *Driver) Queue(index int) port.Queue { return d.queues[index] }

// MAC implements [port.Driver].
func (d *Driver) MAC(id port.ID) inet.MAC { return d.devices[id].MAC }

// LinkUp implements [port.Driver].
func (d *Driver) LinkUp(id port.ID) bool { return d.devices[id].HasCarrier() }

// Missed implements [port.Driver].
func (d *Driver) Missed(id port.ID) uint64 {
	dev := d.devices[id]
	for _, s := range dev.sockets {
		// Reading resets the kernel's count.
		if stats, err := unix.GetsockoptTpacketStats(s.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
			dev.missed.Add(uint64(stats.Drops))
		}
	}
	return dev.missed.Load()
}

// Close implements [port.Driver].
func (d *Driver) Close() (err error) {
	for _, dev := range d.devices {
		for _, s := range dev.sockets {
			err = errors.Join(err, s.close())
		}
		err = errors.Join(err, dev.Close())
	}
	return err
}

// queue implements [port.Queue] for one worker.
type queue struct {
	*port.Pool
	sockets []*socket     // by device
	pollFDs []unix.PollFd // the same sockets, for Wait
}

func (q *queue) Receive(from port.ID, packets []port.Packet) int {
	return q.sockets[from].receive(q.Pool, packets)
}

func (q *queue) Send(to port.ID, packets []port.Packet) int {
	defer q.Free(packets)
	return q.sockets[to].send(packets)
}

func (q *queue) Wait(timeout time.Duration) {
	limit := unix.NsecToTimespec(int64(timeout))
	_, _ = unix.Ppoll(q.pollFDs, &limit, nil) // an interrupted wait is only a short one
	for _, polled := range q.pollFDs {
		if polled.Revents&unix.POLLERR != 0 {
			// A link that went down leaves an error, which would end every wait until read.
			_, _ = unix.GetsockoptInt(int(polled.Fd), unix.SOL_SOCKET, unix.SO_ERROR)
		}
	}
}
