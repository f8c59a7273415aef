package inet

// IP protocol numbers, header sizes in bytes, and header fields.
const (
	ProtocolICMP   = 1
	ProtocolTCP    = 6
	ProtocolUDP    = 17
	ProtocolICMPv6 = 58

	// IPv6 extension headers (RFC 8200, 4).
	protocolHopByHop = 0
	protocolRouting  = 43
	protocolFragment = 44
	protocolOptions  = 60 // Destination Options

	IPv4HeaderSize = 20
	IPv6HeaderSize = 40

	// DefaultTTL is the TTL or hop limit of the packets that this package builds.
	DefaultTTL = 64

	// The parts of IPv4's 16 bits of flags and fragment offset.
	flagDontFragment   = 0x4000
	flagMoreFragments  = 0x2000
	fragmentOffsetMask = 0x1fff

	// maxExtensionHeaders bounds the walk along an IPv6 header chain. A packet with this many is refused.
	maxExtensionHeaders = 8
)

// IP holds the fields of a parsed IPv4 or IPv6 header that forwarding needs. It does not keep
// the packet, so the methods that need the bytes take the same packet again.
type IP struct {
	Source, Destination Addr
	Length              uint16 // of the packet, without a frame's padding
	HeaderLength        uint16 // with options and extension headers
	Family              Family
	Protocol            uint8 // of the payload, after the IPv6 extension headers up to any Fragment header
	TTL                 uint8 // or IPv6's hop limit
	Fragment            FragmentKind
	// SourceRouted says that the packet has an IPv4 source route option, or an IPv6 Routing header with segments left.
	SourceRouted bool
}

// FragmentKind says which part of a datagram a packet is.
type FragmentKind uint8

// The kinds of fragment.
const (
	Whole         FragmentKind = iota // not a fragment
	FirstFragment                     // at offset 0, so it starts with the transport header
	LaterFragment
)

// Parse fills ip from the packet at the start of b. It reports false if a length,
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
	if flags := uint16(first); flags&(flagMoreFragments|fragmentOffsetMask) != 0 {
		ip.Fragment = fragmentKind(flags & fragmentOffsetMask)
		if int(flags&fragmentOffsetMask)*8+int(length) > 0xffff {
			return false
		}
	}
	sum := Sum(addHalves(first) + addHalves(second) + uint64(last))
	if headerLength > IPv4HeaderSize {
		sum = sum.Add(b[IPv4HeaderSize:headerLength])
		eachOption(b[:headerLength], func(option []byte) {
			const looseSourceRoute, strictSourceRoute = 131, 137
			ip.SourceRouted = ip.SourceRouted || option[0] == looseSourceRoute || option[0] == strictSourceRoute
		})
	}
	return sum.Checksum() == 0
}

// eachOption calls visit for each option of an IPv4 header (RFC 791, 3.1). An option
// with an invalid length extends to the end of the header.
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

// isExtension reports whether protocol is one of the IPv6 extension headers that Parse skips.
func isExtension(protocol uint8) bool {
	return protocol == protocolHopByHop || protocol == protocolRouting || protocol == protocolOptions || protocol == protocolFragment
}

// fragmentKind classifies a fragment by its offset.
func fragmentKind(offset uint16) FragmentKind {
	if offset == 0 {
		return FirstFragment
	}
	return LaterFragment
}

// parse6 is Parse for IPv6. It skips extension headers, and stops after a Fragment header.
func (ip *IP) parse6(b []byte) bool {
	if b[0]>>4 != 6 || len(b) < IPv6HeaderSize {
		return false
	}
	length := IPv6HeaderSize + int(be.Uint16(b[4:]))
	if length > len(b) || length > 0xffff {
		return false
	}
	*ip = IP{Source: Addr6(b[8:]), Destination: Addr6(b[24:]), Length: uint16(length), Family: V6, Protocol: b[6], TTL: b[7]}
	// An IPv4-mapped address on the wire would be mistaken for an IPv4 address.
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

// Payload returns what follows the IP headers of the parsed packet.
func (ip *IP) Payload(packet []byte) []byte { return packet[ip.HeaderLength:ip.Length] }

// Ports returns the ports of a TCP or UDP packet. It reports false for other protocols,
// later fragments, and packets that are too short.
func (ip *IP) Ports(packet []byte) (source, destination uint16, ok bool) {
	payload := ip.Payload(packet)
	if ip.Protocol != ProtocolTCP && ip.Protocol != ProtocolUDP || ip.Fragment == LaterFragment || len(payload) < 4 {
		return 0, 0, false
	}
	return be.Uint16(payload), be.Uint16(payload[2:]), true
}

// TOS returns the parsed packet's IPv4 type of service or IPv6 traffic class.
func (ip *IP) TOS(packet []byte) uint8 { return uint8(be.Uint16(packet) >> (4 * ip.Family)) }

// MayHavePorts reports whether the parsed packet is the start of a TCP or UDP datagram, or might
// be: in an IPv6 first fragment, further extension headers may hide the protocol.
func (ip *IP) MayHavePorts() bool {
	return ip.Fragment != LaterFragment &&
		(ip.Protocol == ProtocolTCP || ip.Protocol == ProtocolUDP || ip.Family == V6 && isExtension(ip.Protocol))
}

// MayFragment reports whether a router may fragment the parsed packet: it is IPv4, without Don't Fragment.
func (ip *IP) MayFragment(packet []byte) bool {
	return ip.Family == V4 && be.Uint16(packet[6:])&flagDontFragment == 0
}

// DecrementTTL subtracts one from the TTL or hop limit in packet, and corrects IPv4's checksum.
func (ip *IP) DecrementTTL(packet []byte) {
	if ip.Family == V6 {
		packet[7]--
		return
	}
	(*SimpleIPv4)(packet).DecrementTTL()
}

// SetTTL changes the TTL or hop limit in a header that PutIP wrote.
func SetTTL(packet []byte, ttl uint8) {
	if packet[0]>>4 == 6 {
		packet[7] = ttl
		return
	}
	packet[8] = ttl
	SetIPv4Checksum(packet[:IPv4HeaderSize])
}

// PutIP writes an IP header without options to the start of packet, which must be the whole
// packet. The destination decides the family. id is the IPv4 Identification.
func PutIP(packet []byte, source, destination Addr, protocol uint8, id uint16) {
	if !destination.Is4() {
		_ = packet[IPv6HeaderSize-1] // one bounds check for the writes below
		be.PutUint64(packet, 6<<60|uint64(len(packet)-IPv6HeaderSize)<<16|uint64(protocol)<<8|DefaultTTL)
		source.Put6(packet[8:])
		destination.Put6(packet[24:])
		return
	}
	(*SimpleIPv4)(packet).Put(source.Uint32(), destination.Uint32(), protocol, len(packet), id)
}

// SetIPv4Checksum computes the checksum of an IPv4 header, and writes it into the header.
func SetIPv4Checksum(header []byte) {
	be.PutUint16(header[10:], 0)
	be.PutUint16(header[10:], Sum(0).Add(header).Checksum())
}
