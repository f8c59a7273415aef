// Package interconnect is the format of the frames between a cluster's nodes.
//
// A frame is IPv4 and UDP, then this header, then an IP packet exactly as it
// reached the cluster (or a heartbeat):
//
//	| version (4 bits) | kind (4 bits) | hops (1) | slot (1) | sender (1) | cluster (4) |
//
// The UDP source port carries bits of the key's hash, so that receive-side
// scaling spreads frames over workers and keeps each subscriber's in order.
package interconnect

import (
	"encoding/binary"
	"errors"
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

	// MaxHops is reached only by a packet whose session has just moved.
	MaxHops = 2
)

// Kind says what a frame carries.
type Kind uint8

// The kinds of frame.
const (
	Downlink  Kind = iota // a packet from the core side
	Uplink                // a tunnel packet from the access side
	Fragment              // a fragment of a tunnel packet
	Heartbeat             // a sign of life; see package failover
)

// Reasons for which Parse refuses a frame.
var (
	ErrMalformed = errors.New("interconnect: malformed header")
	ErrVersion   = errors.New("interconnect: unknown version")
)

// Header starts the UDP payload of every frame.
type Header struct {
	Cluster uint32 // keeps apart clusters that share a switch
	Kind    Kind
	Hops    uint8 // crossings so far, this one included
	Slot    uint8
	Sender  uint8 // the node's index
}

// Parse fills h from the start of b.
func (h *Header) Parse(b []byte) error {
	if len(b) < HeaderSize {
		return ErrMalformed
	}
	if b[0]>>4 != Version {
		return ErrVersion
	}
	*h = Header{Kind: Kind(b[0] & 0xf), Hops: b[1], Slot: b[2], Sender: b[3], Cluster: binary.BigEndian.Uint32(b[4:])}
	if h.Kind > Heartbeat || h.Hops < 1 || h.Hops > MaxHops {
		return ErrMalformed
	}
	return nil
}

// Put writes h to the start of b.
func (h *Header) Put(b []byte) {
	binary.BigEndian.PutUint64(b,
		Version<<60|uint64(h.Kind)<<56|uint64(h.Hops)<<48|uint64(h.Slot)<<40|uint64(h.Sender)<<32|uint64(h.Cluster))
}

// SourcePort maps a hash to the range of dynamic ports.
func SourcePort(hash uint64) uint16 { return 0xc000 | uint16(hash) }
