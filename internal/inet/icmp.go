package inet

// ICMPHeaderSize is the size of an ICMP or ICMPv6 header.
const ICMPHeaderSize = 8

// ICMPError is a reason to return a packet to its sender.
type ICMPError uint8

// The errors that a gateway sends.
const (
	TimeExceeded ICMPError = iota
	TooBig
)

var icmp = [2]struct {
	protocol               uint8
	echoRequest, echoReply uint8
	errors                 [2]uint16 // type and code, by ICMPError
	maxError               int       // size of the packet; RFC 1812 4.3.2.3, RFC 4443 2.4
}{
	V4: {ProtocolICMP, 8, 0, [2]uint16{11 << 8, 3<<8 | 4}, 576},
	V6: {ProtocolICMPv6, 128, 129, [2]uint16{3 << 8, 2 << 8}, 1280},
}

// ICMP returns the parsed packet's ICMP message, or nil if it has none that is
// whole and passes its checksum.
func (ip *IP) ICMP(packet []byte) []byte {
	message := ip.Payload(packet)
	if ip.Protocol != icmp[ip.Family].protocol || ip.Fragment != Whole || len(message) < ICMPHeaderSize ||
		icmpSum(ip.Source, ip.Destination, message).Checksum() != 0 {
		return nil
	}
	return message
}

// IsEchoRequest reports whether an ICMP message is a ping.
func (f Family) IsEchoRequest(message []byte) bool { return message[0] == icmp[f].echoRequest }

// PutEchoReply turns a ping's message into its answer. The message must follow
// room for an IP header in packet.
func PutEchoReply(packet []byte, source, destination Addr, id uint16) {
	family := destination.Family()
	packet[family.HeaderSize()] = icmp[family].echoReply
	sealICMP(packet, source, destination, id)
}

// DeservesError reports whether the parsed packet may be answered with an ICMP
// error: it must be no error itself, and have a sender worth telling.
func (ip *IP) DeservesError(packet []byte) bool {
	if ip.Fragment == LaterFragment || !ip.Source.Routable() {
		return false
	}
	message := ip.Payload(packet)
	if ip.Protocol != icmp[ip.Family].protocol {
		return true
	}
	return len(message) > 0 && (message[0] == icmp[ip.Family].echoRequest || message[0] == icmp[ip.Family].echoReply)
}

// PutICMPError writes an error about offender to b, and returns its size. The
// MTU is for TooBig only.
func PutICMPError(b []byte, kind ICMPError, mtu int, source, destination Addr, offender []byte) int {
	family := destination.Family()
	message := b[family.HeaderSize():icmp[family].maxError]
	be.PutUint64(message, uint64(icmp[family].errors[kind])<<48|uint64(mtu))
	size := family.HeaderSize() + ICMPHeaderSize + copy(message[ICMPHeaderSize:], offender)
	sealICMP(b[:size], source, destination, 0)
	return size
}

func sealICMP(packet []byte, source, destination Addr, id uint16) {
	family := destination.Family()
	PutIP(packet, source, destination, icmp[family].protocol, id)
	message := packet[family.HeaderSize():]
	be.PutUint16(message[2:], 0)
	be.PutUint16(message[2:], icmpSum(source, destination, message).Checksum())
}

func icmpSum(source, destination Addr, message []byte) Sum {
	if destination.Is4() {
		return Sum(0).Add(message)
	}
	return PseudoHeader(source, destination, ProtocolICMPv6, len(message)).Add(message)
}
