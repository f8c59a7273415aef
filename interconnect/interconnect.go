// Package interconnect defines the frames that the forwarders of a cluster's nodes
// send to each other. A packet may arrive at any node, which passes it over the
// interconnect to the node that handles its session.
//
// A frame is IPv4 and UDP, then a [Header], then an IP packet exactly as it reached
// the cluster. A heartbeat or an announcement takes the packet's place in some [Kind]s.
//
//	| version (4 bits) | kind (4) | hops (2) | sender (6) | slot (8) | instance (12) | cluster (28) |
//
// The UDP source port carries bits of the hash of the packet's lookup key (its TEID
// or UE address). Receive-side scaling therefore spreads frames over workers, and
// keeps each subscriber's frames in order.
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

	// Overhead is the number of bytes that the interconnect adds to a packet: IPv4, UDP and Header.
	Overhead = 20 + 8 + HeaderSize

	// MaxHops is how often a packet may cross the interconnect. It crosses twice only if its
	// session has just moved, or if it is for a framed route (a network behind a UE).
	MaxHops = 2

	// ClusterMask is the part of a cluster's ID that a header has room for.
	ClusterMask = 1<<28 - 1
)

// Kind says what a frame carries.
type Kind uint8

// The kinds of frame.
const (
	Downlink         Kind = iota // a packet from the core side (N6, SGi)
	Uplink                       // a GTP-U packet from the access side (N3, S1-U)
	Fragment                     // an IP fragment of a GTP-U packet
	Heartbeat                    // a failover.Heartbeat
	BufferedDownlink             // as Downlink, but the session's previous node had buffered the packet
	BufferedUplink               // as Uplink, but the session's previous node had buffered the packet
	Announcement                 // load-balancer connections, which nodes share with each other; see package balancer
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
	// Cluster is the cluster's ID within ClusterMask. It keeps apart clusters that share a switch.
	Cluster uint32
	// Instance is the network instance that a downlink packet came from: a VLAN ID, or 0 for the default.
	Instance uint16
	Kind     Kind
	Hops     uint8 // how often the packet has crossed the interconnect, including this time
	Slot     uint8 // the packet's slot (a group of sessions that fail over together), as the sender looked it up
	Sender   uint8 // the sending node's index
}

// Parse fills h from the start of b.
func (h *Header) Parse(b []byte) error {
	if len(b) < HeaderSize {
		return ErrMalformed
	}
	if b[0]>>4 != Version {
		return ErrVersion
	}
	// Fields are set one at a time: a literal would be built on the stack, and stall the CPU when copied.
	all := word.Load(b)
	h.Kind = Kind(all >> 56 & 0xf)
	h.Hops = uint8(all >> 54 & 3)
	h.Sender = uint8(all >> 48 & 0x3f)
	h.Slot = uint8(all >> 40)
	h.Instance = uint16(all>>28) & 0xfff
	h.Cluster = uint32(all) & ClusterMask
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

// SourcePort returns the UDP source port for a key's hash, in the dynamic range (RFC 6335, 6).
func SourcePort(hash uint64) uint16 { return 0xc000 | uint16(hash) }
