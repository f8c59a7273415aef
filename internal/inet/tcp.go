package inet

import "math/bits"

// TCPHeaderSize is the size of a TCP header without options.
const TCPHeaderSize = 20

// IsSYN reports whether a TCP segment has the SYN flag, and is long enough to have options.
func IsSYN(segment []byte) bool { return len(segment) > TCPHeaderSize && segment[13]&TCPSyn != 0 }

// ClampMSS lowers the Maximum Segment Size option of a SYN segment (RFC 9293, 3.2) to at most limit,
// and corrects the checksum. It adds no option to a segment that has none.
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

// The TCP flags that the load balancer's health checks use.
const (
	TCPSyn = 0x02
	TCPRst = 0x04
	TCPAck = 0x10
)

// PutTCP writes an IP packet with a TCP segment that has no options and no data, and returns its size.
func PutTCP(b []byte, f Flow, sequence uint32, flags uint8) int {
	packet := b[:f.Destination.Family().HeaderSize()+TCPHeaderSize]
	segment := packet[len(packet)-TCPHeaderSize:]
	clear(segment)
	be.PutUint64(segment, uint64(f.SourcePort)<<48|uint64(f.DestinationPort)<<32|uint64(sequence))
	segment[12] = TCPHeaderSize / 4 << 4 // the data offset
	segment[13] = flags
	segment[14] = 0xff // the high byte of the window
	be.PutUint16(segment[16:], PseudoHeader(f.Source, f.Destination, ProtocolTCP, len(segment)).Add(segment).Checksum())
	PutIP(packet, f.Source, f.Destination, ProtocolTCP, 0)
	return len(packet)
}

// ParseSYNACK reports whether a TCP segment is a SYN-ACK, and returns the sequence number of the SYN that it acknowledges.
func ParseSYNACK(segment []byte) (sequence uint32, ok bool) {
	if len(segment) < TCPHeaderSize {
		return 0, false
	}
	return be.Uint32(segment[8:]) - 1, segment[13]&(TCPSyn|TCPRst|TCPAck) == TCPSyn|TCPAck
}
