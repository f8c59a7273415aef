package inet

// Flow is the 5-tuple of one direction of a connection. An ICMP echo's identifier counts as both ports.
type Flow struct {
	Source, Destination         Addr
	SourcePort, DestinationPort uint16
	Protocol                    uint8
}

// Reversed returns the flow of the opposite direction.
func (f Flow) Reversed() Flow {
	return Flow{
		Source:          f.Destination,
		Destination:     f.Source,
		SourcePort:      f.DestinationPort,
		DestinationPort: f.SourcePort,
		Protocol:        f.Protocol,
	}
}

// packetParts is a packet split into its IP header and its transport segment, both in place.
// It also describes the packet that an ICMP error quotes.
type packetParts struct {
	family    Family
	protocol  uint8
	header    []byte
	transport []byte // empty in a later fragment
}

// parts splits the parsed packet.
func (ip *IP) parts(packet []byte) packetParts {
	p := packetParts{family: ip.Family, protocol: ip.Protocol, header: packet[:ip.HeaderLength], transport: ip.Payload(packet)}
	if ip.Fragment == LaterFragment {
		p.transport = nil
	}
	return p
}

// addresses returns the header's source and destination fields, in place.
func (p packetParts) addresses() [2][]byte {
	if p.family == V4 {
		return [2][]byte{p.header[12:16], p.header[16:20]}
	}
	return [2][]byte{p.header[8:24], p.header[24:40]}
}

// readAddr reads an address field of 4 or 16 bytes.
func readAddr(b []byte) Addr {
	if len(b) == 4 {
		return Addr4(be.Uint32(b))
	}
	return Addr6(b)
}

// flow returns the 5-tuple. It reports false unless the packet is TCP, UDP or an ICMP echo.
func (p packetParts) flow() (f Flow, ok bool) {
	addresses, kind := p.addresses(), icmpByFamily[p.family]
	f = Flow{Source: readAddr(addresses[0]), Destination: readAddr(addresses[1]), Protocol: p.protocol}
	switch t := p.transport; {
	case len(t) < ICMPHeaderSize: // eight bytes are also the least that an ICMP error quotes (RFC 792)
		return f, false
	case p.protocol == ProtocolTCP || p.protocol == ProtocolUDP:
		f.SourcePort, f.DestinationPort = be.Uint16(t), be.Uint16(t[2:])
	case p.protocol == kind.protocol && (t[0] == kind.echoRequest || t[0] == kind.echoReply):
		f.SourcePort, f.DestinationPort = be.Uint16(t[4:]), be.Uint16(t[4:])
	default:
		return f, false
	}
	return f, true
}

// quotedParts returns the packet that an ICMP error quotes, which is usually cut short. It reports
// false if the parsed packet is no valid ICMP error, or if it quotes a later fragment.
func (ip *IP) quotedParts(packet []byte) (p packetParts, ok bool) {
	const unreachable4, timeExceeded4, parameterProblem4, firstInformational6 = 3, 11, 12, 128
	message := ip.Payload(packet)
	if ip.Protocol != icmpByFamily[ip.Family].protocol || len(message) < ICMPHeaderSize+ip.Family.HeaderSize() {
		return p, false
	}
	kind := message[0]
	q := message[ICMPHeaderSize:]  // the quoted packet
	size := ip.Family.HeaderSize() // of its IP headers
	p.family = ip.Family
	if ip.Family == V4 {
		p.protocol, size = q[9], int(q[0]&0xf)*4
		ok = (kind == unreachable4 || kind == timeExceeded4 || kind == parameterProblem4) && be.Uint16(q[6:])&fragmentOffsetMask == 0
	} else {
		p.protocol = q[6]
		ok = kind < firstInformational6 // RFC 4443, 2.1
		if p.protocol == protocolFragment && len(q) >= size+fragmentHeaderSize {
			p.protocol = q[size]
			ok = ok && be.Uint16(q[size+2:])>>3 == 0
			size += fragmentHeaderSize
		}
	}
	if !ok || size < ip.Family.HeaderSize() || size > len(q) || ip.ICMP(packet) == nil {
		return p, false
	}
	p.header, p.transport = q[:size], q[size:]
	return p, true
}

// Flow returns the 5-tuple of the parsed packet. For an ICMP error it returns the reverse of the
// quoted packet's 5-tuple, as if the error came from the far end of that connection.
func (ip *IP) Flow(packet []byte) (f Flow, isError, ok bool) {
	if quoted, isError := ip.quotedParts(packet); isError {
		f, ok = quoted.flow()
		return f.Reversed(), true, ok
	}
	p := ip.parts(packet)
	f, ok = p.flow()
	return f, false, ok && (p.protocol != ProtocolTCP || len(p.transport) >= TCPHeaderSize)
}

// Translate does network address translation: it replaces the address old with updated, which is of the same
// family. It changes the parsed packet, ip, and any packet that an ICMP error quotes, and corrects the checksums.
func (ip *IP) Translate(packet []byte, old, updated Addr) {
	quoted, isError := ip.quotedParts(packet)
	p := ip.parts(packet)
	p.translate(old, updated)
	ip.Source, ip.Destination = readAddr(p.addresses()[0]), readAddr(p.addresses()[1])
	if isError {
		quoted.translate(old, updated)
		be.PutUint16(p.transport[2:], 0)
		be.PutUint16(p.transport[2:], icmpSum(ip.Source, ip.Destination, p.transport).Checksum())
	}
}

// translate replaces old with updated in the source and destination fields, and patches the checksums that cover them.
func (p packetParts) translate(old, updated Addr) {
	fold := func(a Addr) uint16 { return ^Sum(addHalves(a.Hi) + addHalves(a.Lo)).Checksum() }
	for _, field := range p.addresses() {
		if readAddr(field) != old {
			continue
		}
		if p.family == V4 {
			be.PutUint32(field, updated.Uint32())
			PatchChecksum(p.header[10:], fold(old), fold(updated))
		} else {
			updated.Put6(field)
		}
		if checksum := p.checksumField(); checksum != nil {
			PatchChecksum(checksum, fold(old), fold(updated))
			if p.protocol == ProtocolUDP && be.Uint16(checksum) == 0 {
				be.PutUint16(checksum, 0xffff) // in UDP, 0 means "no checksum" (RFC 768)
			}
		}
	}
}

// checksumField returns the transport segment from its checksum on. It returns nil if the
// checksum is absent, or does not cover the IP addresses.
func (p packetParts) checksumField() []byte {
	switch t := p.transport; {
	case p.protocol == ProtocolTCP && len(t) >= 18:
		return t[16:]
	case p.protocol == ProtocolUDP && len(t) >= UDPHeaderSize && UDP(t).HasChecksum():
		return t[6:]
	case p.protocol == ProtocolICMPv6 && p.family == V6 && len(t) >= 4:
		return t[2:]
	}
	return nil
}
