// Package interconnect is the format of the frames between a cluster's nodes.
//
// A frame is IPv4 and UDP, then this header, then an IP packet exactly as it
// reached the cluster (or a heartbeat, or an announcement):
//
//	| version (4 bits) | kind (4) | hops (2) | sender (6) | slot (8) | instance (12) | cluster (28) |
//
// The UDP source port carries bits of the key's hash, so that receive-side
// scaling spreads frames over workers and keeps each subscriber's in order.
package interconnect

import (
	"errors"

	"github.com/bricks/bricks/internal/base/word"
)

const (
	// Port is the UDP destination port of every frame.
	Port = 7420

	// Version is the format that this package reads and writes.
	Version = 1

	// HeaderSize is the size of a Header on the wire.
	HeaderSize = 8

	// Overhead is what the interconnect adds to a packet: IPv4, UDP and Header.
	Overhead = 20 + 8 + HeaderSize

	// MaxHops is reached only by a packet whose session has just moved, or one
	// for a network behind a subscriber.
	MaxHops = 2

	// ClusterMask is the part of a cluster's ID that a header has room for.
	ClusterMask = 1<<28 - 1
)

// Kind says what a frame carries.
type Kind uint8

// The kinds of frame.
const (
	Downlink  Kind = iota // a packet from the core side
	Uplink                // a tunnel packet from the access side
	Fragment              // a fragment of a tunnel packet
	Heartbeat             // a sign of life; see package failover
	// The first two again, for a packet that its session's last node had buffered.
	HeldDownlink
	HeldUplink
	Announcement // a connection to a service; see package balancer
)

// HasPacket reports whether a frame of this kind carries an IP packet.
func (k Kind) HasPacket() bool { return k != Heartbeat && k != Announcement }

// Reasons for which Parse refuses a frame.
var (
	ErrMalformed = errors.New("interconnect: malformed header")
	ErrVersion   = errors.New("interconnect: unknown version")
)

// Header starts the UDP payload of every frame.
type Header struct {
	Cluster uint32 // within ClusterMask; keeps apart clusters that share a switch
	// Instance is the network that a downlink packet came from: a VLAN, or 0 for the default.
	Instance uint16
	Kind     Kind
	Hops     uint8 // crossings so far, this one included
	Slot     uint8
	Sender   uint8 // the node's index
}

// Parse fills h from the start of b.
func (h *Header) Parse(b []byte) error {
	if len(b) < HeaderSize {
		return ErrMalformed
	}
	if b[0]>>4 != Version {
		return ErrVersion
	}
	// One field at a time: a literal would be built on the stack, and stall the CPU when copied.
	all := word.Load(b)
	h.Kind, h.Hops, h.Sender, h.Slot = Kind(all>>56&0xf), uint8(all>>54&3), uint8(all>>48&0x3f), uint8(all>>40)
	h.Instance, h.Cluster = uint16(all>>28)&0xfff, uint32(all)&ClusterMask
	if h.Kind > Announcement || h.Hops < 1 || h.Hops > MaxHops {
		return ErrMalformed
	}
	return nil
}

// Put writes h to the start of b.
func (h *Header) Put(b []byte) {
	word.Store(b,
		Version<<60|uint64(h.Kind)<<56|uint64(h.Hops)<<54|uint64(h.Sender)<<48|uint64(h.Slot)<<40|uint64(h.Instance)<<28|uint64(h.Cluster))
}

// SourcePort maps a hash to the range of dynamic ports.
func SourcePort(hash uint64) uint16 { return 0xc000 | uint16(hash) }
