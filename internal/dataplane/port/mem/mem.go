// Package mem is a port driver whose devices are rings in this process's memory. It
// serves tests, benchmarks and clusters that run without privileges.
//
// The caller plays the network. It makes each [Device], passes the devices to [Open],
// feeds frames in with [Device.Deliver], and gets the frames that a device sends through its [Wire].
package mem

import (
	"cmp"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// defaultCapacity is the number of frames that can wait for one queue of one device.
const defaultCapacity = 2048

// Wire is called with the frames that a device sends, on the sending worker's goroutine. It must not keep them.
type Wire func(frames []port.Packet)

// Device is a simulated network interface. It outlives the drivers that open it.
type Device struct {
	MAC  inet.MAC
	Wire Wire
	// Capacity is the number of frames that can wait for each queue: a power of two, or 0 for the default.
	Capacity int

	// Down simulates a lost carrier: while it is set, the device neither sends nor receives.
	Down atomic.Bool

	rings  atomic.Pointer[[]*ring] // one for each queue; nil while not open
	missed atomic.Uint64           // frames that found their ring full, or were too large
}

// Deliver copies frames into one of the device's receive rings. flowHash picks the queue, as
// receive-side scaling would. The frames are lost if the device is down or not open.
func (d *Device) Deliver(flowHash int, frames ...[]byte) {
	if rings := d.rings.Load(); rings != nil && !d.Down.Load() {
		refused := (*rings)[flowHash%len(*rings)].push(frames)
		if refused > 0 {
			d.missed.Add(uint64(refused))
		}
	}
}

// Driver implements [port.Driver].
type Driver struct {
	devices []*Device
	queues  []*queue
}

// Open opens the devices that config names, looking them up in available.
func Open(config port.Config, available map[string]*Device) (*Driver, error) {
	d := &Driver{}
	for range config.Queues {
		d.queues = append(
			d.queues,
			&queue{Pool: port.NewPool(config.FrameRoom()), driver: d, arrival: make(chan struct{}, 1), timer: time.NewTimer(0)},
		)
	}
	for _, wanted := range config.Devices {
		device := available[wanted.Name]
		if device == nil {
			return nil, fmt.Errorf("no in-process device %q", wanted.Name)
		}
		var rings []*ring
		for _, q := range d.queues {
			r := newRing(cmp.Or(device.Capacity, defaultCapacity), config.FrameRoom(), q.arrival)
			rings = append(rings, r)
			q.rings = append(q.rings, r)
		}
		device.rings.Store(&rings)
		d.devices = append(d.devices, device)
	}
	return d, nil
}

// Queue implements [port.Driver].
func (d *Driver) Queue(index int) port.Queue { return d.queues[index] }

// MAC implements [port.Driver].
func (d *Driver) MAC(id port.ID) inet.MAC { return d.devices[id].MAC }

// LinkUp implements [port.Driver].
func (d *Driver) LinkUp(id port.ID) bool { return !d.devices[id].Down.Load() }

// Missed implements [port.Driver].
func (d *Driver) Missed(id port.ID) uint64 { return d.devices[id].missed.Load() }

// Close implements [port.Driver].
func (d *Driver) Close() error {
	for _, device := range d.devices {
		device.rings.Store(nil)
	}
	return nil
}

// queue implements [port.Queue] for one worker.
type queue struct {
	*port.Pool
	driver  *Driver
	rings   []*ring       // by device
	arrival chan struct{} // signalled when any of the rings gets frames, to end Wait
	timer   *time.Timer
}

func (q *queue) Receive(from port.ID, packets []port.Packet) int {
	return q.rings[from].pop(q.Pool, packets)
}

func (q *queue) Send(to port.ID, packets []port.Packet) (sent int) {
	if device := q.driver.devices[to]; !device.Down.Load() {
		device.Wire(packets)
		sent = len(packets)
	}
	q.Free(packets)
	return sent
}

func (q *queue) Wait(timeout time.Duration) {
	q.timer.Reset(timeout)
	select {
	case <-q.arrival:
	case <-q.timer.C:
	}
}

// ring is a receive ring, which any goroutine may push to and one worker pops from. As in a
// network card, a frame is copied once, into a buffer that the worker then trades for an empty buffer.
type ring struct {
	producer   sync.Mutex    // held while pushing
	head, tail atomic.Uint32 // the next positions to pop and to push; they only count up
	buffers    []port.Packet // a power of two of them
	arrival    chan<- struct{}
}

func newRing(capacity, frameRoom int, arrival chan<- struct{}) *ring {
	return &ring{buffers: port.NewBuffers(capacity, frameRoom), arrival: arrival}
}

// push copies frames into the ring, and wakes the worker. It returns how many did not fit.
func (r *ring) push(frames [][]byte) (refused int) {
	r.producer.Lock()
	head, tail, capacity := r.head.Load(), r.tail.Load(), uint32(len(r.buffers))
	for _, frame := range frames {
		if buffer := &r.buffers[tail&(capacity-1)]; tail-head < capacity && len(frame) <= len(buffer.Emptied().Room()) {
			*buffer = buffer.Emptied()
			buffer.Resize(copy(buffer.Room(), frame))
			tail++
		} else {
			refused++
		}
	}
	r.tail.Store(tail)
	r.producer.Unlock()
	select {
	case r.arrival <- struct{}{}:
	default: // a wake-up is already pending
	}
	return refused
}

// pop moves waiting frames to packets, and refills their places in the ring from pool. It returns how many it moved.
func (r *ring) pop(pool *port.Pool, packets []port.Packet) int {
	head := r.head.Load()
	count := min(int(r.tail.Load()-head), len(packets), pool.Available())
	if count == 0 {
		return 0
	}
	for rest, at := packets[:count], int(head)&(len(r.buffers)-1); len(rest) > 0; at = 0 {
		n := copy(rest, r.buffers[at:])
		pool.Take(r.buffers[at:][:n])
		rest = rest[n:]
	}
	r.head.Store(head + uint32(count))
	return count
}
