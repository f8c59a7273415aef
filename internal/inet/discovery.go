package inet

// Discovery is a message of ARP (RFC 826) or IPv6 neighbour discovery (RFC 4861).
type Discovery struct {
	// Question asks who has Target. Otherwise the message says that MAC has it.
	Question bool
	Target   Addr
	// MAC is the sender's own address.
	MAC MAC
	// Asker is who asks, or who is answered. It is unspecified in a question
	// that must not be learned from, and zero in an answer to nobody.
	Asker    Addr
	AskerMAC MAC
}

const (
	arpSize      = 28
	arpPreamble  = 0x0001_0800_0604_0000 // Ethernet, IPv4, their sizes
	arpRequest   = 1
	arpReply     = 2
	ndSolicit    = 135
	ndAdvertise  = 136
	ndSize       = 24
	ndOptionSize = 8
	ndHopLimit   = 255

	ndFlagRouter    = 0x80
	ndFlagSolicited = 0x40
	ndFlagOverride  = 0x20
)

// ParseARP reads an ARP message. A gratuitous request counts as an answer.
func ParseARP(b []byte) (d Discovery, ok bool) {
	if len(b) < arpSize || be.Uint64(b)&^3 != arpPreamble {
		return d, false
	}
	sender, target := Addr4(be.Uint32(b[14:])), Addr4(be.Uint32(b[24:]))
	d = Discovery{Target: sender, MAC: MACFrom(b[8:])}
	if b[7] == arpRequest && sender != target {
		d.Question, d.Target, d.Asker, d.AskerMAC = true, target, sender, d.MAC
	}
	return d, (b[7] == arpRequest || b[7] == arpReply) && !d.MAC.IsGroup()
}

// ParseND reads a solicitation or an advertisement from a checked ICMPv6
// message. Without a link-layer option, the frame's source stands in.
func ParseND(ip *IP, message []byte, frameSource MAC) (d Discovery, ok bool) {
	if ip.Family != V6 || ip.TTL != ndHopLimit || len(message) < ndSize || message[0] != ndSolicit && message[0] != ndAdvertise {
		return d, false
	}
	d = Discovery{Question: message[0] == ndSolicit, Target: Addr6(message[8:]), MAC: frameSource}
	for options := message[ndSize:]; len(options) >= ndOptionSize; options = options[ndOptionSize*int(options[1]):] {
		if options[1] == 0 || ndOptionSize*int(options[1]) > len(options) {
			return d, false
		}
		if options[0] == 1+message[0]-ndSolicit {
			d.MAC = MACFrom(options[2:])
		}
	}
	if d.Question {
		d.Asker, d.AskerMAC = ip.Source, d.MAC
	}
	return d, !d.Target.Is4() && !d.MAC.IsGroup()
}

// Answer returns the reply of the station mac to a question.
func (d Discovery) Answer(mac MAC) Discovery {
	return Discovery{Target: d.Target, MAC: mac, Asker: d.Asker, AskerMAC: d.AskerMAC}
}

// Put writes the message to b. It returns its size, and the frame's
// destination and type.
func (d Discovery) Put(b []byte) (size int, to MAC, etherType uint16) {
	if d.Target.Is4() {
		return arpSize, d.putARP(b), EtherTypeARP
	}
	size = IPv6HeaderSize + ndSize + ndOptionSize
	return size, d.putND(b[:size]), EtherTypeIPv6
}

func (d Discovery) putARP(b []byte) (to MAC) {
	operation, sender, target, targetMAC, to := uint64(arpRequest), d.Target, d.Target, MAC(0), Broadcast
	if d.Question {
		sender = d.Asker
	} else if !d.Asker.IsZero() {
		operation, target, targetMAC, to = arpReply, d.Asker, d.AskerMAC, d.AskerMAC
	}
	be.PutUint64(b, arpPreamble|operation)
	d.MAC.Put(b[8:])
	be.PutUint32(b[14:], sender.Uint32())
	targetMAC.Put(b[18:])
	be.PutUint32(b[24:], target.Uint32())
	return to
}

func (d Discovery) putND(packet []byte) (to MAC) {
	message := packet[IPv6HeaderSize:]
	clear(message)
	source, destination := d.Target, Addr{0xff02 << 48, 1} // all nodes
	message[0], message[4] = ndAdvertise, ndFlagRouter|ndFlagOverride
	if d.Question {
		source, destination = d.Asker, Addr{0xff02 << 48, 0x1ff<<24 | d.Target.Lo&0xffffff} // solicited node
		message[0], message[4] = ndSolicit, 0
	}
	to = 0x3333<<32 | MAC(uint32(destination.Lo))
	if !d.Question && !d.Asker.IsZero() {
		destination, to = d.Asker, d.AskerMAC
		message[4] |= ndFlagSolicited
	}
	d.Target.Put6(message[8:])
	message[ndSize], message[ndSize+1] = 1+message[0]-ndSolicit, 1
	d.MAC.Put(message[ndSize+2:])
	sealICMP(packet, source, destination, 0)
	packet[7] = ndHopLimit
	return to
}

// LinkLocal is the IPv6 link-local address that m implies (RFC 4291).
func (m MAC) LinkLocal() Addr {
	return Addr{0xfe80 << 48, (uint64(m>>24)<<40 | 0xfffe<<24 | uint64(m&0xffffff)) ^ 0x02<<56}
}
