package inet

import (
	"math/bits"

	"github.com/bricks/bricks/internal/base/word"
)

// UDPHeaderSize is the size of a UDP header.
const UDPHeaderSize = 8

// UDP is a datagram, cut to its own length field.
type UDP []byte

// ParseUDP returns the datagram that starts b, or nil if its length is wrong.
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

// SourcePort is the sender's port.
func (u UDP) SourcePort() uint16 { return be.Uint16(u) }

// DestinationPort is the receiver's port.
func (u UDP) DestinationPort() uint16 { return be.Uint16(u[2:]) }

// Payload is what follows the header.
func (u UDP) Payload() []byte { return u[UDPHeaderSize:] }

// Length is the datagram's, as its header claims it.
func (u UDP) Length() int { return int(be.Uint16(u[4:])) }

// HasChecksum reports whether the sender made one. Tunnels may omit it over IPv6 too (RFC 6935).
func (u UDP) HasChecksum() bool { return be.Uint16(u[6:]) != 0 }

// SumsUp reports whether the checksum is correct.
func (u UDP) SumsUp(source, destination Addr) bool {
	return PseudoHeader(source, destination, ProtocolUDP, len(u)).Add(u).Checksum() == 0
}

// ChecksumOK accepts a correct checksum or none.
func (u UDP) ChecksumOK(ip *IP) bool { return !u.HasChecksum() || u.SumsUp(ip.Source, ip.Destination) }

// PutUDP writes a header without a checksum to the start of datagram.
func PutUDP(datagram []byte, sourcePort, destinationPort uint16) UDP {
	UDP(datagram).Put(sourcePort, destinationPort, len(datagram))
	return datagram
}

// Put is PutUDP for a caller that has only the start of a datagram.
func (u UDP) Put(sourcePort, destinationPort uint16, length int) {
	word.Store(u, uint64(sourcePort)<<48|uint64(destinationPort)<<32|uint64(length)<<16)
}

// Seal computes the checksum.
func (u UDP) Seal(source, destination Addr) {
	be.PutUint16(u[6:], 0)
	checksum := PseudoHeader(source, destination, ProtocolUDP, len(u)).Add(u).Checksum()
	if checksum == 0 {
		checksum = 0xffff
	}
	be.PutUint16(u[6:], checksum)
}

// TCPHeaderSize is the size of a TCP header without options.
const TCPHeaderSize = 20

// IsSYN reports whether segment opens a TCP connection.
func IsSYN(segment []byte) bool { return len(segment) > TCPHeaderSize && segment[13]&0x02 != 0 }

// ClampMSS lowers the maximum segment size option of a SYN to limit.
func ClampMSS(syn []byte, limit uint16) {
	const optionEnd, optionNop, optionMSS = 0, 1, 2
	end := min(int(syn[12]>>4)*4, len(syn))
	for at := TCPHeaderSize; at+4 <= end && syn[at] != optionEnd; {
		switch size := int(syn[at+1]); {
		case syn[at] == optionNop:
			at++
		case size < 2:
			return
		case syn[at] != optionMSS || size != 4:
			at += size
		default:
			old := be.Uint16(syn[at+2:])
			updated := min(old, limit)
			be.PutUint16(syn[at+2:], updated)
			if at%2 == 1 { // the value straddles two of the checksum's words
				old, updated = bits.ReverseBytes16(old), bits.ReverseBytes16(updated)
			}
			if old != updated {
				PatchChecksum(syn[16:], old, updated)
			}
			return
		}
	}
}

// The flags of TCP that a health check uses.
const (
	TCPSyn = 0x02
	TCPRst = 0x04
	TCPAck = 0x10
)

// PutTCP writes a whole packet that has a bare TCP header, and returns its size.
func PutTCP(b []byte, f Flow, sequence uint32, flags uint8) int {
	packet := b[:f.Destination.Family().HeaderSize()+TCPHeaderSize]
	segment := packet[len(packet)-TCPHeaderSize:]
	clear(segment)
	be.PutUint64(segment, uint64(f.SourcePort)<<48|uint64(f.DestinationPort)<<32|uint64(sequence))
	segment[12], segment[13], segment[14] = TCPHeaderSize/4<<4, flags, 0xff
	be.PutUint16(segment[16:], PseudoHeader(f.Source, f.Destination, ProtocolTCP, len(segment)).Add(segment).Checksum())
	PutIP(packet, f.Source, f.Destination, ProtocolTCP, 0)
	return len(packet)
}

// Accepts reports whether a segment agrees to a SYN, and which sequence number that had.
func Accepts(segment []byte) (sequence uint32, ok bool) {
	if len(segment) < TCPHeaderSize {
		return 0, false
	}
	return be.Uint32(segment[8:]) - 1, segment[13]&(TCPSyn|TCPRst|TCPAck) == TCPSyn|TCPAck
}
