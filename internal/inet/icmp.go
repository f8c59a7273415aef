package inet

// ICMPHeaderSize is the size of an ICMP or ICMPv6 header.
const ICMPHeaderSize = 8

// ICMPError is a kind of ICMP error message, in either family.
type ICMPError uint8

// The errors that a gateway sends.
const (
	TimeExceeded ICMPError = iota
	TooBig                 // for IPv4, Destination Unreachable with the code "fragmentation needed"
)

// icmpByFamily holds the numbers in which ICMP (RFC 792) and ICMPv6 (RFC 4443) differ.
var icmpByFamily = [2]struct {
	protocol               uint8
	echoRequest, echoReply uint8     // message types
	errors                 [2]uint16 // type and code, by ICMPError
	maxError               int       // the size of the largest error packet (RFC 1812, 4.3.2.3; RFC 4443, 2.4)
}{
	V4: {protocol: ProtocolICMP, echoRequest: 8, echoReply: 0, errors: [2]uint16{TimeExceeded: 11 << 8, TooBig: 3<<8 | 4}, maxError: 576},
	V6: {
		protocol:    ProtocolICMPv6,
		echoRequest: 128,
		echoReply:   129,
		errors:      [2]uint16{TimeExceeded: 3 << 8, TooBig: 2 << 8},
		maxError:    1280,
	},
}

// ICMP returns the parsed packet's ICMP or ICMPv6 message. It returns nil if the packet is of
// another protocol, is a fragment, or has a message that is too short or fails its checksum.
func (ip *IP) ICMP(packet []byte) []byte {
	message := ip.Payload(packet)
	if ip.Protocol != icmpByFamily[ip.Family].protocol || ip.Fragment != Whole || len(message) < ICMPHeaderSize ||
		icmpSum(ip.Source, ip.Destination, message).Checksum() != 0 {
		return nil
	}
	return message
}

// IsEchoRequest reports whether an ICMP message of this family is an echo request.
func (f Family) IsEchoRequest(message []byte) bool { return message[0] == icmpByFamily[f].echoRequest }

// PutEchoReply turns an echo request into its reply, in place. packet is room for an IP header,
// followed by the request's ICMP message. id is the IPv4 Identification.
func PutEchoReply(packet []byte, source, destination Addr, id uint16) {
	family := destination.Family()
	packet[family.HeaderSize()] = icmpByFamily[family].echoReply
	finishICMP(packet, source, destination, id)
}

// AllowsICMPError reports whether the parsed packet may be answered with an ICMP error (RFC 1812, 4.3.2.7;
// RFC 4443, 2.4). Later fragments, packets from an unroutable source, and ICMP other than echoes may not.
func (ip *IP) AllowsICMPError(packet []byte) bool {
	if ip.Fragment == LaterFragment || !ip.Source.Routable() {
		return false
	}
	message := ip.Payload(packet)
	if ip.Protocol != icmpByFamily[ip.Family].protocol {
		return true
	}
	return len(message) > 0 && (message[0] == icmpByFamily[ip.Family].echoRequest || message[0] == icmpByFamily[ip.Family].echoReply)
}

// PutICMPError writes an IP packet with an ICMP error to b, and returns its size. The error
// quotes as much of offender as fits. mtu is for TooBig, and must otherwise be 0.
func PutICMPError(b []byte, kind ICMPError, mtu int, source, destination Addr, offender []byte) int {
	family := destination.Family()
	message := b[family.HeaderSize():icmpByFamily[family].maxError]
	be.PutUint64(message, uint64(icmpByFamily[family].errors[kind])<<48|uint64(mtu))
	size := family.HeaderSize() + ICMPHeaderSize + copy(message[ICMPHeaderSize:], offender)
	finishICMP(b[:size], source, destination, 0)
	return size
}

// finishICMP writes the IP header in front of the ICMP message in packet, and sets the message's checksum.
func finishICMP(packet []byte, source, destination Addr, id uint16) {
	family := destination.Family()
	PutIP(packet, source, destination, icmpByFamily[family].protocol, id)
	message := packet[family.HeaderSize():]
	be.PutUint16(message[2:], 0)
	be.PutUint16(message[2:], icmpSum(source, destination, message).Checksum())
}

// icmpSum sums an ICMP message. Only ICMPv6 includes a pseudo-header (RFC 4443, 2.3).
func icmpSum(source, destination Addr, message []byte) Sum {
	if destination.Is4() {
		return Sum(0).Add(message)
	}
	return PseudoHeader(source, destination, ProtocolICMPv6, len(message)).Add(message)
}
