// Package port is the forwarder's interface to network devices: packet I/O in bursts.
// The drivers are in its subfolders: afpacket, afxdp, dpdk and mem.
//
// A [Driver] opens a list of devices. It gives each worker (a forwarding thread) one
// [Queue], through which the worker receives from and sends to all of the devices.
//
// A [Packet] is a buffer on loan from a queue. Whoever receives or allocates a packet must
// send or free it on the same queue, and must not touch it afterwards. Packets have
// headroom, so tunnel headers can be added in place.
package port

import (
	"time"

	"github.com/bricks/bricks/internal/inet"
)

const (
	// MaxBurst is the most packets that one call of a Queue may take.
	MaxBurst = 64

	// Headroom is the number of bytes in front of a newly allocated packet, for headers to be prepended.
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
	Queues  int // one for each worker
}

// MTU returns the largest MTU of the devices, and at least 1500.
func (c Config) MTU() int {
	mtu := 1500
	for _, device := range c.Devices {
		mtu = max(mtu, device.MTU)
	}
	return mtu
}

// FrameRoom returns the number of bytes that a buffer needs after its headroom. That is the largest
// frame of any device, plus tunnel headers, which a reassembled packet has on top of a full-size packet.
func (c Config) FrameRoom() int {
	const tunnelHeaders = 128
	return c.MTU() + inet.EthernetSize + inet.VLANTagSize + tunnelHeaders
}

// Driver is a set of open devices. Its methods are safe for concurrent use.
type Driver interface {
	// Queue returns one worker's queue. The worker must call this itself, locked
	// to its thread.
	Queue(index int) Queue

	// MAC returns a device's Ethernet address.
	MAC(ID) inet.MAC

	// LinkUp reports whether a device has a carrier.
	LinkUp(ID) bool

	// Missed returns the number of frames that a device has dropped before Receive could return them.
	Missed(ID) uint64

	// Close releases the devices. No queue may be in use.
	Close() error
}

// Queue is one worker's access to all of a driver's devices. It is not safe for concurrent use.
type Queue interface {
	// Receive fills packets with what has arrived, and returns how many there are. It does not wait.
	Receive(from ID, packets []Packet) int

	// Send takes ownership of all the packets, and returns how many the device had room for. It frees the rest.
	Send(to ID, packets []Packet) int

	// Allocate returns an empty packet, or false if none is left.
	Allocate() (Packet, bool)

	// Free takes back packets that will not be sent.
	Free(packets []Packet)

	// Wait returns when something may have arrived, or after timeout.
	Wait(timeout time.Duration)
}
