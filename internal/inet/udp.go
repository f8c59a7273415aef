package inet

import (
	"github.com/bricks/bricks/internal/base/word"
)

// UDPHeaderSize is the size of a UDP header.
const UDPHeaderSize = 8

// UDP is a UDP datagram (RFC 768). ParseUDP cuts it to the size in its length field.
type UDP []byte

// ParseUDP returns the datagram at the start of b, or nil if its length is wrong.
func ParseUDP(b []byte) UDP {
	if len(b) < UDPHeaderSize {
		return nil
	}
	length := UDP(b).Length()
	if length < UDPHeaderSize || length > len(b) {
		return nil
	}
	return UDP(b[:length])
}

// SourcePort returns the source port.
func (u UDP) SourcePort() uint16 { return be.Uint16(u) }

// DestinationPort returns the destination port.
func (u UDP) DestinationPort() uint16 { return be.Uint16(u[2:]) }

// Payload returns what follows the header.
func (u UDP) Payload() []byte { return u[UDPHeaderSize:] }

// Length returns the length field, which counts the header and the payload.
func (u UDP) Length() int { return int(be.Uint16(u[4:])) }

// HasChecksum reports whether the sender computed a checksum. Tunnels may omit it over IPv6 too (RFC 6935).
func (u UDP) HasChecksum() bool { return be.Uint16(u[6:]) != 0 }

// ChecksumMatches reports whether the checksum is correct for the given IP addresses.
func (u UDP) ChecksumMatches(source, destination Addr) bool {
	return PseudoHeader(source, destination, ProtocolUDP, len(u)).Add(u).Checksum() == 0
}

// ChecksumOK reports whether the checksum is correct or absent.
func (u UDP) ChecksumOK(ip *IP) bool {
	return !u.HasChecksum() || u.ChecksumMatches(ip.Source, ip.Destination)
}

// PutUDP writes a header without a checksum to the start of datagram, which must be the whole datagram.
func PutUDP(datagram []byte, sourcePort, destinationPort uint16) UDP {
	UDP(datagram).Put(sourcePort, destinationPort, len(datagram))
	return datagram
}

// Put is PutUDP for a caller that has only the start of a datagram of length bytes.
func (u UDP) Put(sourcePort, destinationPort uint16, length int) {
	word.Store(u, uint64(sourcePort)<<48|uint64(destinationPort)<<32|uint64(length)<<16)
}

// SetChecksum computes the checksum for the given IP addresses, and writes it into the header.
func (u UDP) SetChecksum(source, destination Addr) {
	be.PutUint16(u[6:], 0)
	checksum := PseudoHeader(source, destination, ProtocolUDP, len(u)).Add(u).Checksum()
	if checksum == 0 {
		checksum = 0xffff // 0 would mean "no checksum"
	}
	be.PutUint16(u[6:], checksum)
}
