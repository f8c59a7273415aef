package inet

// Flow names a connection, as one of its ends sees it. An echo's identifier counts as both ports.
type Flow struct {
	Source, Destination         Addr
	SourcePort, DestinationPort uint16
	Protocol                    uint8
}

// Reversed is the same connection, from its other end.
func (f Flow) Reversed() Flow {
	return Flow{f.Destination, f.Source, f.DestinationPort, f.SourcePort, f.Protocol}
}

// layers are the parts of a packet, or of one that an ICMP error quotes.
type layers struct {
	family    Family
	protocol  uint8
	header    []byte
	transport []byte // empty in a later fragment
}

func (ip *IP) layers(packet []byte) layers {
	l := layers{ip.Family, ip.Protocol, packet[:ip.HeaderLength], ip.Payload(packet)}
	if ip.Fragment == LaterFragment {
		l.transport = nil
	}
	return l
}

// addresses returns the source and the destination, in place.
func (l layers) addresses() [2][]byte {
	if l.family == V4 {
		return [2][]byte{l.header[12:16], l.header[16:20]}
	}
	return [2][]byte{l.header[8:24], l.header[24:40]}
}

func readAddr(b []byte) Addr {
	if len(b) == 4 {
		return Addr4(be.Uint32(b))
	}
	return Addr6(b)
}

func (l layers) flow() (f Flow, ok bool) {
	addresses, kind := l.addresses(), icmp[l.family]
	f = Flow{Source: readAddr(addresses[0]), Destination: readAddr(addresses[1]), Protocol: l.protocol}
	switch t := l.transport; {
	case len(t) < ICMPHeaderSize: // which is also the least that an error quotes
		return f, false
	case l.protocol == ProtocolTCP || l.protocol == ProtocolUDP:
		f.SourcePort, f.DestinationPort = be.Uint16(t), be.Uint16(t[2:])
	case l.protocol == kind.protocol && (t[0] == kind.echoRequest || t[0] == kind.echoReply):
		f.SourcePort, f.DestinationPort = be.Uint16(t[4:]), be.Uint16(t[4:])
	default:
		return f, false
	}
	return f, true
}

// quoted returns what an ICMP error has of the packet that caused it, which is usually cut short.
func (ip *IP) quoted(packet []byte) (l layers, ok bool) {
	const unreachable4, timeExceeded4, parameterProblem4, firstInformational6 = 3, 11, 12, 128
	message := ip.Payload(packet)
	if ip.Protocol != icmp[ip.Family].protocol || len(message) < ICMPHeaderSize+ip.Family.HeaderSize() {
		return l, false
	}
	kind, q, size := message[0], message[ICMPHeaderSize:], ip.Family.HeaderSize()
	if l.family = ip.Family; ip.Family == V4 {
		l.protocol, size = q[9], int(q[0]&0xf)*4
		ok = (kind == unreachable4 || kind == timeExceeded4 || kind == parameterProblem4) && be.Uint16(q[6:])&fragmentOffset == 0
	} else if l.protocol, ok = q[6], kind < firstInformational6; l.protocol == protocolFragment && len(q) >= size+fragmentHeaderSize {
		l.protocol, ok, size = q[size], ok && be.Uint16(q[size+2:])>>3 == 0, size+fragmentHeaderSize
	}
	if !ok || size < ip.Family.HeaderSize() || size > len(q) || ip.ICMP(packet) == nil {
		return l, false
	}
	l.header, l.transport = q[:size], q[size:]
	return l, true
}

// Flow returns the connection of the parsed packet. That of an ICMP error is the one that it
// is about, as if the error came from the far end.
func (ip *IP) Flow(packet []byte) (f Flow, isError, ok bool) {
	if quoted, isError := ip.quoted(packet); isError {
		f, ok = quoted.flow()
		return f.Reversed(), true, ok
	}
	l := ip.layers(packet)
	f, ok = l.flow()
	return f, false, ok && (l.protocol != ProtocolTCP || len(l.transport) >= TCPHeaderSize)
}

// Translate puts one address in the place of another of its family, in the parsed packet
// and in any that it quotes, and corrects the checksums.
func (ip *IP) Translate(packet []byte, old, updated Addr) {
	quoted, isError := ip.quoted(packet)
	l := ip.layers(packet)
	l.translate(old, updated)
	ip.Source, ip.Destination = readAddr(l.addresses()[0]), readAddr(l.addresses()[1])
	if isError {
		quoted.translate(old, updated)
		be.PutUint16(l.transport[2:], 0)
		be.PutUint16(l.transport[2:], icmpSum(ip.Source, ip.Destination, l.transport).Checksum())
	}
}

func (l layers) translate(old, updated Addr) {
	fold := func(a Addr) uint16 { return ^Sum(halves(a.Hi) + halves(a.Lo)).Checksum() }
	for _, field := range l.addresses() {
		if readAddr(field) != old {
			continue
		}
		if l.family == V4 {
			be.PutUint32(field, updated.Uint32())
			PatchChecksum(l.header[10:], fold(old), fold(updated))
		} else {
			updated.Put6(field)
		}
		if checksum := l.checksum(); checksum != nil {
			if PatchChecksum(checksum, fold(old), fold(updated)); l.protocol == ProtocolUDP && be.Uint16(checksum) == 0 {
				be.PutUint16(checksum, 0xffff)
			}
		}
	}
}

// checksum returns the transport's, if it is there and covers the addresses.
func (l layers) checksum() []byte {
	switch t := l.transport; {
	case l.protocol == ProtocolTCP && len(t) >= 18:
		return t[16:]
	case l.protocol == ProtocolUDP && len(t) >= UDPHeaderSize && UDP(t).HasChecksum():
		return t[6:]
	case l.protocol == ProtocolICMPv6 && l.family == V6 && len(t) >= 4:
		return t[2:]
	}
	return nil
}
