package inet

// Discovery is an address resolution message: ARP (RFC 826) for an IPv4 Target, or a
// Neighbor Solicitation or Advertisement (RFC 4861, 4.3 and 4.4) for an IPv6 Target.
type Discovery struct {
	// Question is set if the message asks who has Target. Otherwise it says that MAC has Target.
	Question bool
	Target   Addr
	// MAC is the sender's own address.
	MAC MAC
	// Asker is the host that sends the request, or that the reply is for. In a probe for a duplicate address it is
	// 0.0.0.0 or ::, and must not be learned. In an unsolicited announcement it is the zero Addr, which equals ::
	// but not 0.0.0.0.
	Asker    Addr
	AskerMAC MAC
}

const (
	arpSize      = 28
	arpPreamble  = 0x0001_0800_0604_0000 // hardware type Ethernet, protocol IPv4, their address sizes, and no operation yet
	arpRequest   = 1
	arpReply     = 2
	ndSolicit    = 135 // ICMPv6 type
	ndAdvertise  = 136 // ICMPv6 type
	ndSize       = 24  // of a message without options
	ndOptionSize = 8   // the unit of an option's length, and the size of a link-layer address option
	ndHopLimit   = 255 // shows that no router has forwarded the message (RFC 4861, 7.1)

	ndFlagRouter    = 0x80
	ndFlagSolicited = 0x40
	ndFlagOverride  = 0x20

	// Option types (RFC 4861, 4.6.1).
	ndOptionSourceMAC = 1 // Source Link-Layer Address
	ndOptionTargetMAC = 2 // Target Link-Layer Address
)

// macOption returns the type of the option that has the sender's MAC in a solicitation or an advertisement.
func macOption(messageType uint8) uint8 {
	if messageType == ndSolicit {
		return ndOptionSourceMAC
	}
	return ndOptionTargetMAC
}

// ParseARP reads an ARP message. A gratuitous request counts as a reply.
func ParseARP(b []byte) (d Discovery, ok bool) {
	if len(b) < arpSize || be.Uint64(b)&^3 != arpPreamble {
		return d, false
	}
	sender, target := Addr4(be.Uint32(b[14:])), Addr4(be.Uint32(b[24:]))
	d = Discovery{Target: sender, MAC: MACFrom(b[8:])}
	if b[7] == arpRequest && sender != target {
		d.Question = true
		d.Target = target
		d.Asker, d.AskerMAC = sender, d.MAC
	}
	return d, (b[7] == arpRequest || b[7] == arpReply) && !d.MAC.IsGroup()
}

// ParseND reads a Neighbor Solicitation or Advertisement from an ICMPv6 message whose checksum
// has been verified. If it has no link-layer address option, frameSource is taken as the sender's MAC.
func ParseND(ip *IP, message []byte, frameSource MAC) (d Discovery, ok bool) {
	if ip.Family != V6 || ip.TTL != ndHopLimit || len(message) < ndSize || message[0] != ndSolicit && message[0] != ndAdvertise {
		return d, false
	}
	d = Discovery{Question: message[0] == ndSolicit, Target: Addr6(message[8:]), MAC: frameSource}
	for options := message[ndSize:]; len(options) >= ndOptionSize; options = options[ndOptionSize*int(options[1]):] {
		if options[1] == 0 || ndOptionSize*int(options[1]) > len(options) {
			return d, false
		}
		if options[0] == macOption(message[0]) {
			d.MAC = MACFrom(options[2:])
		}
	}
	if d.Question {
		d.Asker, d.AskerMAC = ip.Source, d.MAC
	}
	return d, !d.Target.Is4() && !d.MAC.IsGroup()
}

// Answer returns the reply to the request d, which says that mac has the target address.
func (d Discovery) Answer(mac MAC) Discovery {
	return Discovery{Target: d.Target, MAC: mac, Asker: d.Asker, AskerMAC: d.AskerMAC}
}

// Put writes the message to b, without an Ethernet header. It returns the message's
// size, and the destination and EtherType for its frame.
func (d Discovery) Put(b []byte) (size int, to MAC, etherType uint16) {
	if d.Target.Is4() {
		return arpSize, d.putARP(b), EtherTypeARP
	}
	size = IPv6HeaderSize + ndSize + ndOptionSize
	return size, d.putND(b[:size]), EtherTypeIPv6
}

// putARP writes an ARP message, and returns the frame's destination.
func (d Discovery) putARP(b []byte) (to MAC) {
	// Start from a gratuitous request, which is the form of an unsolicited announcement (RFC 5227, 2.3).
	operation := uint64(arpRequest)
	sender, target := d.Target, d.Target
	var targetMAC MAC
	to = Broadcast
	if d.Question {
		sender = d.Asker
	} else if !d.Asker.IsZero() {
		operation = arpReply
		target, targetMAC = d.Asker, d.AskerMAC
		to = d.AskerMAC
	}
	be.PutUint64(b, arpPreamble|operation)
	d.MAC.Put(b[8:])
	be.PutUint32(b[14:], sender.Uint32())
	targetMAC.Put(b[18:])
	be.PutUint32(b[24:], target.Uint32())
	return to
}

// putND writes a whole IPv6 packet with a Neighbor Solicitation or Advertisement, and
// returns the frame's destination.
func (d Discovery) putND(packet []byte) (to MAC) {
	message := packet[IPv6HeaderSize:]
	clear(message)
	source, destination := d.Target, Addr{0xff02 << 48, 1} // the all-nodes multicast address
	message[0], message[4] = ndAdvertise, ndFlagRouter|ndFlagOverride
	if d.Question {
		source, destination = d.Asker, Addr{0xff02 << 48, 0x1ff<<24 | d.Target.Lo&0xffffff} // the solicited-node address (RFC 4291, 2.7.1)
		message[0], message[4] = ndSolicit, 0
	}
	to = 0x3333<<32 | MAC(uint32(destination.Lo)) // the multicast MAC (RFC 2464, 7)
	if !d.Question && !d.Asker.IsZero() {
		destination, to = d.Asker, d.AskerMAC
		message[4] |= ndFlagSolicited
	}
	d.Target.Put6(message[8:])
	message[ndSize], message[ndSize+1] = macOption(message[0]), 1 // the option's type, and its length in units of 8 bytes
	d.MAC.Put(message[ndSize+2:])
	finishICMP(packet, source, destination, 0)
	packet[7] = ndHopLimit
	return to
}

// LinkLocal returns the IPv6 link-local address formed from m by modified EUI-64 (RFC 4291, appendix A).
func (m MAC) LinkLocal() Addr {
	return Addr{0xfe80 << 48, (uint64(m>>24)<<40 | 0xfffe<<24 | uint64(m&0xffffff)) ^ 0x02<<56}
}
