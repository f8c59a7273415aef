package dataplane

import (
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/base/word"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// This file is the fast path. Nearly every packet is valid, unfragmented IPv4 without options, and fits the MTU. The
// fast path parses and forwards such packets in straight-line code. It never drops a packet: each function either
// does its whole job and reports true, or leaves the packet untouched for the slow path, which defines what is
// right. FuzzFastPathEqualsSlowPath checks that the two paths give the same output.

const (
	ipv4Size = inet.IPv4HeaderSize
	udpSize  = inet.UDPHeaderSize
)

// tunnelHeaders is the outer IPv4, UDP and GTP-U headers of a G-PDU. Its fixed size spares their bounds checks.
type tunnelHeaders [ipv4Size + udpSize + gtpu.QFIHeaderSize]byte

// gtpuHeader is a GTP-U header with room for a PDU session container.
type gtpuHeader = [gtpu.QFIHeaderSize]byte

func (t *tunnelHeaders) ip() *inet.SimpleIPv4 { return (*inet.SimpleIPv4)(t[:]) }
func (t *tunnelHeaders) udp() inet.UDP        { return t[ipv4Size:] }
func (t *tunnelHeaders) gtpu() *gtpuHeader    { return (*gtpuHeader)(t[ipv4Size+udpSize:]) }

// ethernetPattern recognises, by two word comparisons, the Ethernet header of an IPv4 frame for this node.
type ethernetPattern struct {
	destination inet.MAC
	// types is the expected EtherType and VLAN tag in bytes 10 to 17 of the frame, and typeMask selects their bits.
	types, typeMask uint64
}

func newEthernetPattern(mac inet.MAC, vlan uint16) ethernetPattern {
	if vlan == 0 {
		return ethernetPattern{mac, inet.EtherTypeIPv4 << 32, 0xffff << 32}
	}
	return ethernetPattern{mac, inet.EtherTypeVLAN<<32 | uint64(vlan)<<16 | inet.EtherTypeIPv4, 0xffff_0fff_ffff}
}

func (p *ethernetPattern) matches(frame []byte) bool {
	return len(frame) >= 18 && inet.MAC(word.Load(frame)>>16) == p.destination && word.Load(frame[10:18])&p.typeMask == p.types
}

// fastParseDownlink adds an IPv4 packet from the core side (N6, SGi) to the burst, keyed by the UE's address.
// The packet has crossed the interconnect hops times.
func (w *Worker) fastParseDownlink(packet port.Packet, hops uint8) bool {
	b := packet.Bytes()
	if len(b) < ipv4Size || w.cluster.flowKeys {
		return false
	}
	ip := (*inet.SimpleIPv4)(b)
	ue, length := inet.Addr4(ip.Destination()), ip.Length()
	if !ip.IsSimple() || !ip.ChecksumOK() || length < ipv4Size || length > len(b) ||
		ue.Lo == w.tx[port.Core].netif.address[inet.V4].Lo || ue.Lo == w.cluster.gtpu[inet.V4].Lo {
		return false
	}
	pkt := w.burst.push(session.AddressKey(ue))
	// The fields are set one by one, since a struct literal would be built on the stack, and stall the CPU when copied.
	pkt.data, pkt.arrival = packet.Resized(length), arrival{}
	pkt.direction, pkt.hops = interconnect.Downlink, hops
	return true
}

// fastParseUplink adds a G-PDU over IPv4 from the access side (N3, S1-U) to the burst, keyed by its TEID.
// The packet has crossed the interconnect hops times.
func (w *Worker) fastParseUplink(packet port.Packet, hops uint8) bool {
	b := packet.Bytes()
	if len(b) < len(tunnelHeaders{}) {
		return false
	}
	headers, self := (*tunnelHeaders)(b), w.cluster.gtpu[inet.V4]
	ip, udp := headers.ip(), headers.udp()
	length := ip.Length()
	if !ip.IsSimple() || !ip.ChecksumOK() || length > len(b) || ip.Protocol() != inet.ProtocolUDP ||
		inet.Addr4(ip.Destination()).Lo != self.Lo || udp.DestinationPort() != gtpu.Port || udp.Length() != length-ipv4Size {
		return false
	}
	teid, qfi, headerSize := gtpu.ParseGPDUFast(headers.gtpu(), length-ipv4Size-udpSize)
	// Only the ingress node verifies the UDP checksum.
	if headerSize == 0 || udp.HasChecksum() && hops == 0 && !inet.UDP(b[ipv4Size:length]).ChecksumMatches(inet.Addr4(ip.Source()), self) {
		return false
	}
	pkt := w.burst.push(session.TunnelKey(teid))
	pkt.data, pkt.arrival, pkt.teid = packet.Resized(length), arrival{}, teid
	pkt.direction, pkt.hops, pkt.qfi = interconnect.Uplink, hops, qfi
	pkt.innerStart, pkt.innerEnd = uint16(ipv4Size+udpSize+headerSize), uint16(length)
	return true
}

// fastParseInterconnect adds a UE's packet that another node has sent here to the burst.
func (w *Worker) fastParseInterconnect(nif *netif, packet port.Packet) bool {
	b := packet.Bytes()
	if len(b) < interconnect.Overhead {
		return false
	}
	ip, udp := (*inet.SimpleIPv4)(b), inet.UDP(b[ipv4Size:interconnect.Overhead])
	if !ip.IsSimple() || !ip.ChecksumOK() || ip.Length() != len(b) || ip.Protocol() != inet.ProtocolUDP ||
		inet.Addr4(ip.Destination()) != nif.address[inet.V4] ||
		udp.Length() != len(b)-ipv4Size || udp.DestinationPort() != interconnect.Port {
		return false
	}
	var header interconnect.Header
	if err := header.Parse(udp.Payload()); err != nil || !w.cluster.isFromMember(&header, inet.Addr4(ip.Source())) || header.Instance != 0 {
		return false
	}
	w.heard |= 1 << header.Sender
	switch inner := packet.Stripped(interconnect.Overhead); header.Kind {
	case interconnect.Downlink:
		return w.fastParseDownlink(inner, header.Hops)
	case interconnect.Uplink:
		return w.fastParseUplink(inner, header.Hops)
	default:
		return false
	}
}

// isExpiringOrSYN reports whether a packet's TTL runs out here, or it is a TCP SYN, whose MSS may need clamping.
func isExpiringOrSYN(ip *inet.SimpleIPv4, packet []byte) bool {
	return ip.TTL() <= 1 || ip.Protocol() == inet.ProtocolTCP && inet.IsSYN(packet[ipv4Size:])
}

// fastEncapsulate polices and counts a downlink packet, puts it into its IPv4 GTP-U tunnel, and sends it. entry is the
// session's FIB entry, and meter is its token bucket and counters for this direction.
//
// The argument service is normally 0, and a packet from a back end of a load-balanced service is then left to the
// caller. Once the balancer has found such a packet's connection, service is the address that becomes its source, and
// pkt.ip must be valid.
func (w *Worker) fastEncapsulate(pkt *packetState, entry *session.Entry, meter *tables.Meter, service uint32) bool {
	tx, inner, self := &w.tx[port.Access], pkt.data.Bytes(), w.cluster.gtpu[inet.V4].Lo
	ip := (*inet.SimpleIPv4)(inner)
	if !ip.IsSimple() || isExpiringOrSYN(ip, inner) || len(inner)+int(entry.Overhead) > tx.mtu ||
		!entry.Peer.Is4() || self == 0 || entry.Peer.Lo == self ||
		ip.Protocol() == inet.ProtocolICMP { // an ICMP error may be about a connection to a service
		return false
	}
	source := ip.Source()
	if w.cluster.specialSources.has(source) && (!inet.Routable4(source) || service == 0 && w.services.MayBeBackend(source)) {
		return false
	}
	nextHop := tx.gateway
	if tx.isOnLink(entry.Peer.Uint32()) {
		nextHop = tx.neighbors.MAC(entry.Peer)
	}
	if nextHop == 0 {
		return false
	}
	cost := policerCost(entry.NanosPerByte, len(inner))
	if paid := meter.Policer.TakeIfFull(w.now, cost); !paid {
		if conforms := w.police(&meter.Policer, cost); !conforms {
			return false
		}
	}

	w.countPacket(meter, len(inner))
	w.counters.Forwarded[interconnect.Downlink][pkt.hops]++
	if service != 0 {
		w.translate(&pkt.ip, inner, pkt.ip.Source, inet.Addr4(service))
	}
	w.ipID++
	ip.DecrementTTL()
	packet := pkt.data.Extended(ipv4Size + udpSize + gtpu.GPDUHeaderSize(entry.QFI))
	headers := (*tunnelHeaders)(packet.Bytes())
	headers.ip().Put(uint32(self), entry.Peer.Uint32(), inet.ProtocolUDP, packet.Len(), uint16(w.ipID))
	headers.udp().Put(gtpu.Port, gtpu.Port, packet.Len()-ipv4Size)
	gtpu.PutGPDUStart(headers.gtpu()[:], packet.Len()-ipv4Size-udpSize, entry.TEID, entry.QFI, gtpu.Downlink)
	if full := tx.add(tx.putEthernet(packet.Extended(tx.headerSize), nextHop)); full {
		w.flush(tx)
	}
	return true
}

// fastDecapsulate takes a UE's IPv4 packet out of its GTP-U tunnel, polices and counts it, and sends it on the core link.
//
// The argument backend is normally 0, and a packet to a load-balanced service is then left to the caller. Once the
// balancer has found such a packet's connection, backend is the address that becomes its destination, and pkt.ip must
// describe the inner packet.
func (w *Worker) fastDecapsulate(pkt *packetState, entry *session.Entry, meter *tables.Meter, backend uint32) bool {
	tx, packet := &w.tx[port.Core], pkt.data.Resized(int(pkt.innerEnd)).Stripped(int(pkt.innerStart))
	inner := packet.Bytes()
	if len(inner) < ipv4Size || pkt.qfi != entry.QFI && pkt.qfi != 0 && entry.QFI != 0 {
		return false
	}
	ip := (*inet.SimpleIPv4)(inner)
	if !ip.IsSimple() || !ip.ChecksumOK() || ip.Length() != len(inner) || isExpiringOrSYN(ip, inner) || len(inner) > tx.mtu {
		return false
	}
	c, destination := w.cluster, ip.Destination()
	if !entry.Allows(inet.Addr4(ip.Source())) {
		return false
	}
	if c.specialDestinations.has(destination) {
		if !inet.Routable4(destination) {
			return false
		}
		// The bitmap of c.protected has the services' addresses too.
		if c.protected.mayContain(destination) &&
			(backend == 0 && w.services.MayBeService(destination) || c.protected.contains(inet.Addr4(destination))) {
			return false
		}
	}
	if backend != 0 {
		destination = backend
	}
	nextHop := tx.gateway
	if tx.isOnLink(destination) {
		nextHop = tx.neighbors.MAC(inet.Addr4(destination))
	}
	if nextHop == 0 {
		return false
	}
	cost := policerCost(entry.NanosPerByte, len(inner))
	if paid := meter.Policer.TakeIfFull(w.now, cost); !paid {
		if conforms := w.police(&meter.Policer, cost); !conforms {
			return false
		}
	}

	w.countPacket(meter, len(inner))
	w.counters.Forwarded[interconnect.Uplink][pkt.hops]++
	if backend != 0 {
		w.translate(&pkt.ip, inner, pkt.ip.Destination, inet.Addr4(backend))
	}
	ip.DecrementTTL()
	if full := tx.add(tx.putEthernet(packet.Extended(tx.headerSize), nextHop)); full {
		w.flush(tx)
	}
	return true
}
