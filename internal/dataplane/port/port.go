// Package port is burst packet I/O. The drivers are in its subfolders.
//
// A [Driver] opens a list of devices, and gives each worker a [Queue] onto all
// of them. Packets are buffers on loan from the queue: whoever receives or
// allocates one must send or free it on the same queue.
package port

import (
	"time"

	"github.com/bricks/bricks/internal/inet"
)

const (
	// MaxBurst is the most packets in one call.
	MaxBurst = 64

	// Headroom is the space in front of a fresh packet, for headers to come.
	Headroom = 128

	// MaxMTU is the largest MTU that a device may have.
	MaxMTU = 9216
)

// ID is a device's position in the list that the driver was opened with.
type ID int

// Device names a device to open.
type Device struct {
	Name string
	MTU  int
}

// Config is what every driver is opened with.
type Config struct {
	Devices []Device
	Queues  int
}

// MTU is the largest of the devices', and at least Ethernet's usual one.
func (c Config) MTU() int {
	mtu := 1500
	for _, device := range c.Devices {
		mtu = max(mtu, device.MTU)
	}
	return mtu
}

// FrameRoom is the least size of a buffer: the largest frame on any device, and
// tunnel headers, which a reassembled packet has on top of a full-size one.
func (c Config) FrameRoom() int {
	const tunnelHeaders = 128
	return c.MTU() + inet.EthernetSize + inet.VLANTagSize + tunnelHeaders
}

// Driver is a set of open devices. Its methods are safe for concurrent use.
type Driver interface {
	// Queue returns one worker's queue. The worker must call this itself, locked
	// to its thread.
	Queue(index int) Queue

	// MAC is a device's address.
	MAC(ID) inet.MAC

	// LinkUp reports whether a device has a carrier.
	LinkUp(ID) bool

	// Missed counts the frames that a device dropped before Receive.
	Missed(ID) uint64

	// Close releases the devices. No queue may be in use.
	Close() error
}

// Queue is one worker's way to every device.
type Queue interface {
	// Receive fills packets with what has arrived, without waiting.
	Receive(from ID, packets []Packet) int

	// Send takes all of packets, and returns how many the device had room for.
	Send(to ID, packets []Packet) int

	// Allocate returns an empty packet, or false if none is left.
	Allocate() (Packet, bool)

	// Free takes back packets that will not be sent.
	Free(packets []Packet)

	// Wait returns when something may have arrived, or after timeout.
	Wait(timeout time.Duration)
}
