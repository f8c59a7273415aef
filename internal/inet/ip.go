package inet

// IP protocols and sizes.
const (
	ProtocolICMP   = 1
	ProtocolTCP    = 6
	ProtocolUDP    = 17
	ProtocolICMPv6 = 58

	protocolHopByHop = 0
	protocolRouting  = 43
	protocolFragment = 44
	protocolOptions  = 60

	IPv4HeaderSize = 20
	IPv6HeaderSize = 40

	// DefaultTTL is the hop limit of packets that start here.
	DefaultTTL = 64

	flagDontFragment  = 0x4000
	flagMoreFragments = 0x2000
	fragmentOffset    = 0x1fff

	maxExtensionHeaders = 8
)

// IP is what forwarding needs to know of an IPv4 or IPv6 packet.
type IP struct {
	Source, Destination Addr
	Length              uint16 // of the packet, without a frame's padding
	HeaderLength        uint16 // with options and extension headers
	Family              Family
	Protocol            uint8
	TTL                 uint8
	Fragment            FragmentKind
	// SourceRouted says that the packet names destinations beyond Destination.
	SourceRouted bool
}

// FragmentKind says which part of a datagram a packet is.
type FragmentKind uint8

// The kinds of fragment.
const (
	Whole FragmentKind = iota
	FirstFragment
	LaterFragment
)

// Parse fills ip from the packet that starts b. It reports false if a length,
// the version or the header checksum is wrong.
func (ip *IP) Parse(b []byte) bool {
	if len(b) < IPv4HeaderSize {
		return false
	}
	if b[0]>>4 != 4 {
		return ip.parse6(b)
	}
	first, second, last := be.Uint64(b), be.Uint64(b[8:]), be.Uint32(b[16:])
	length, headerLength := uint16(first>>32), uint16(b[0]&0xf)*4
	if int(length) > len(b) || headerLength > length || headerLength < IPv4HeaderSize {
		return false
	}
	ip.Source, ip.Destination = Addr4(uint32(second)), Addr4(last)
	ip.Length, ip.HeaderLength = length, headerLength
	ip.Family, ip.Protocol, ip.TTL, ip.Fragment = V4, b[9], b[8], Whole
	ip.SourceRouted = false
	if flags := uint16(first); flags&(flagMoreFragments|fragmentOffset) != 0 {
		if ip.Fragment = fragmentKind(flags & fragmentOffset); int(flags&fragmentOffset)*8+int(length) > 0xffff {
			return false
		}
	}
	sum := Sum(halves(first) + halves(second) + uint64(last))
	if headerLength > IPv4HeaderSize {
		sum = sum.Add(b[IPv4HeaderSize:headerLength])
		eachOption(b[:headerLength], func(option []byte) {
			const looseSourceRoute, strictSourceRoute = 131, 137
			ip.SourceRouted = ip.SourceRouted || option[0] == looseSourceRoute || option[0] == strictSourceRoute
		})
	}
	return sum.Checksum() == 0
}

// eachOption visits an IPv4 header's options. One of a wrong size takes the rest.
func eachOption(header []byte, visit func(option []byte)) {
	const end, nop = 0, 1
	for rest := header[IPv4HeaderSize:]; len(rest) > 0 && rest[0] != end; {
		size := len(rest)
		if rest[0] == nop {
			size = 1
		} else if size > 1 && rest[1] > 1 {
			size = min(size, int(rest[1]))
		}
		visit(rest[:size])
		rest = rest[size:]
	}
}

func isExtension(protocol uint8) bool {
	return protocol == protocolHopByHop || protocol == protocolRouting || protocol == protocolOptions || protocol == protocolFragment
}

func fragmentKind(offset uint16) FragmentKind {
	if offset == 0 {
		return FirstFragment
	}
	return LaterFragment
}

func (ip *IP) parse6(b []byte) bool {
	if b[0]>>4 != 6 || len(b) < IPv6HeaderSize {
		return false
	}
	length := IPv6HeaderSize + int(be.Uint16(b[4:]))
	if length > len(b) || length > 0xffff {
		return false
	}
	*ip = IP{Source: Addr6(b[8:]), Destination: Addr6(b[24:]), Length: uint16(length), Family: V6, Protocol: b[6], TTL: b[7]}
	// A mapped address on the wire would pass for an IPv4 one.
	if ip.Source.Is4() || ip.Destination.Is4() {
		return false
	}
	offset := IPv6HeaderSize
	for range maxExtensionHeaders {
		if !isExtension(ip.Protocol) || ip.Fragment != Whole {
			ip.HeaderLength = uint16(offset)
			return offset <= length
		}
		if offset+8 > length {
			return false
		}
		size := 8 + 8*int(b[offset+1])
		ip.SourceRouted = ip.SourceRouted || ip.Protocol == protocolRouting && b[offset+3] > 0
		if ip.Protocol == protocolFragment {
			ip.Fragment, size = fragmentKind(be.Uint16(b[offset+2:])>>3), fragmentHeaderSize
		}
		ip.Protocol, offset = b[offset], offset+size
	}
	return false
}

// Payload is what follows the headers of the parsed packet.
func (ip *IP) Payload(packet []byte) []byte { return packet[ip.HeaderLength:ip.Length] }

// Ports returns the ports of a TCP or UDP packet, if it shows them.
func (ip *IP) Ports(packet []byte) (source, destination uint16, ok bool) {
	payload := ip.Payload(packet)
	if ip.Protocol != ProtocolTCP && ip.Protocol != ProtocolUDP || ip.Fragment == LaterFragment || len(payload) < 4 {
		return 0, 0, false
	}
	return be.Uint16(payload), be.Uint16(payload[2:]), true
}

// TOS is the parsed packet's type of service or traffic class.
func (ip *IP) TOS(packet []byte) uint8 { return uint8(be.Uint16(packet) >> (4 * ip.Family)) }

// MayHavePorts reports whether the parsed packet starts a datagram that is, or
// hides behind further headers what may be, TCP or UDP.
func (ip *IP) MayHavePorts() bool {
	return ip.Fragment != LaterFragment &&
		(ip.Protocol == ProtocolTCP || ip.Protocol == ProtocolUDP || ip.Family == V6 && isExtension(ip.Protocol))
}

// MayFragment reports whether a router may split the parsed packet.
func (ip *IP) MayFragment(packet []byte) bool {
	return ip.Family == V4 && be.Uint16(packet[6:])&flagDontFragment == 0
}

// DecrementTTL takes one from the parsed packet's hop limit.
func (ip *IP) DecrementTTL(packet []byte) {
	if ip.Family == V6 {
		packet[7]--
		return
	}
	(*PlainIPv4)(packet).DecrementTTL()
}

// SetTTL changes the hop limit in a header that PutIP wrote.
func SetTTL(packet []byte, ttl uint8) {
	if packet[0]>>4 == 6 {
		packet[7] = ttl
		return
	}
	packet[8] = ttl
	SealIPv4(packet[:IPv4HeaderSize])
}

// PutIP writes a header without options to the start of packet, which must be
// the whole packet. The family is the destination's; id is for IPv4 only.
func PutIP(packet []byte, source, destination Addr, protocol uint8, id uint16) {
	if !destination.Is4() {
		_ = packet[IPv6HeaderSize-1]
		be.PutUint64(packet, 6<<60|uint64(len(packet)-IPv6HeaderSize)<<16|uint64(protocol)<<8|DefaultTTL)
		source.Put6(packet[8:])
		destination.Put6(packet[24:])
		return
	}
	(*PlainIPv4)(packet).Put(source.Uint32(), destination.Uint32(), protocol, len(packet), id)
}

// SealIPv4 computes the checksum of an IPv4 header.
func SealIPv4(header []byte) {
	be.PutUint16(header[10:], 0)
	be.PutUint16(header[10:], Sum(0).Add(header).Checksum())
}
