// Package afpacket drives any Linux interface through AF_PACKET's memory-mapped
// rings. It needs CAP_NET_RAW and CAP_NET_ADMIN, and no cgo.
//
// The kernel sees every frame too, so the interface should have no addresses.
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

type device struct {
	*netdev.Interface
	sockets []*socket // one for each queue
	missed  atomic.Uint64
}

// Open opens interfaces of the calling thread's network namespace.
func Open(config port.Config) (*Driver, error) { return OpenWithin(config, netdev.Here) }

// OpenWithin has within run each device's opening, in a namespace of its choice.
func OpenWithin(config port.Config, within netdev.Within) (*Driver, error) {
	d := &Driver{}
	for range config.Queues {
		d.queues = append(d.queues, &queue{Pool: port.NewPool(config.FrameRoom())})
	}
	for id, wanted := range config.Devices {
		if err := within(port.ID(id), func() error { return d.open(wanted, config.FrameRoom()) }); err != nil {
			if errors.Is(err, unix.EPERM) {
				err = fmt.Errorf("%w: run as root, or with CAP_NET_RAW and CAP_NET_ADMIN", err)
			}
			return nil, errors.Join(fmt.Errorf("interface %q: %w", wanted.Name, err), d.Close())
		}
	}
	return d, nil
}

func (d *Driver) open(wanted port.Device, frameRoom int) error {
	// Merged frames exceed the MTU, and a gateway could only drop them.
	link, err := netdev.Open(wanted, netdev.ReceiveMerging)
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
		dev.sockets, q.sockets = append(dev.sockets, s), append(q.sockets, s)
		q.polled = append(q.polled, unix.PollFd{Fd: int32(s.fd), Events: unix.POLLIN})
	}
	return fanOut(dev.sockets)
}

// SeeOutgoing has the driver also receive what others send on its devices.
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

type queue struct {
	*port.Pool
	sockets []*socket // by device
	polled  []unix.PollFd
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
	_, _ = unix.Ppoll(q.polled, &limit, nil) // an interrupted wait is only a short one
	for _, polled := range q.polled {
		if polled.Revents&unix.POLLERR != 0 {
			// A link that went down leaves an error, which would end every wait until read.
			_, _ = unix.GetsockoptInt(int(polled.Fd), unix.SOL_SOCKET, unix.SO_ERROR)
		}
	}
}
