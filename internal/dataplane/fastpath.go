package dataplane

import (
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/base/word"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// Nearly every packet is plain: IPv4 without options, whole, valid, and of a size
// that fits. This file takes those in straight lines of code,
// for speed. It only ever says yes: at the first doubt it leaves the packet
// untouched for parse.go and forward.go, which define what is right. A fuzz test
// holds the two to the same output.

const (
	ipSize  = inet.IPv4HeaderSize
	udpSize = inet.UDPHeaderSize
)

// tunnelHeaders are those of a plain G-PDU. A fixed size spares their bounds checks.
type tunnelHeaders [ipSize + udpSize + gtpu.QFIHeaderSize]byte

type gtpuHeader = [gtpu.QFIHeaderSize]byte

func (t *tunnelHeaders) ip() *inet.PlainIPv4 { return (*inet.PlainIPv4)(t[:]) }
func (t *tunnelHeaders) udp() inet.UDP       { return t[ipSize:] }
func (t *tunnelHeaders) gtpu() *gtpuHeader {
	return (*gtpuHeader)(t[ipSize+udpSize:])
}

// plainHeader matches the Ethernet header of IPv4 for this node, in two words.
type plainHeader struct {
	self            inet.MAC
	types, typeMask uint64 // bytes 10 to 17 of the frame
}

func plainHeaderOf(mac inet.MAC, vlan uint16) plainHeader {
	if vlan == 0 {
		return plainHeader{mac, inet.EtherTypeIPv4 << 32, 0xffff << 32}
	}
	return plainHeader{mac, inet.EtherTypeVLAN<<32 | uint64(vlan)<<16 | inet.EtherTypeIPv4, 0xffff_0fff_ffff}
}

func (h *plainHeader) matches(frame []byte) bool {
	return len(frame) >= 18 && inet.MAC(word.Load(frame)>>16) == h.self && word.Load(frame[10:18])&h.typeMask == h.types
}

// admit parses frames from one link.
func (w *Worker) admit(l *netif, frames []port.Packet) {
	// A node that stands in for another has more addresses of its own to watch for.
	standsIn := w.view.Claims&^failover.SetOf(w.cluster.Self) != 0
	thorough := w.forceSlowPath || l.id == port.Core && standsIn
	for _, frame := range frames {
		admitted := false
		if l.plain.matches(frame.Bytes()) && !thorough {
			switch packet := frame.Stripped(l.headerSize); l.id {
			case port.Access:
				admitted = w.admitPlainUplink(packet, 0)
			case port.Core:
				admitted = w.admitPlainDownlink(packet, 0)
			default:
				admitted = w.admitPlainCrossing(l, packet)
			}
		}
		if !admitted {
			w.parse(l, frame)
		}
	}
}

func (w *Worker) admitPlainDownlink(packet port.Packet, hops uint8) bool {
	b := packet.Bytes()
	if len(b) < ipSize || w.cluster.flowKeys {
		return false
	}
	ip := (*inet.PlainIPv4)(b)
	ue, length := inet.Addr4(ip.Destination()), ip.Length()
	if !ip.IsPlain() || !ip.SumsUp() || length < ipSize || length > len(b) ||
		ue.Lo == w.exits[port.Core].link.address[inet.V4].Lo || ue.Lo == w.cluster.gtpu[inet.V4].Lo {
		return false
	}
	it := w.burst.push(session.AddressKey(ue))
	it.packet, it.arrival = packet.Resized(length), arrival{}
	it.direction, it.hops = interconnect.Downlink, hops // a literal would be built on the stack, and stall the CPU when copied
	return true
}

func (w *Worker) admitPlainUplink(packet port.Packet, hops uint8) bool {
	b := packet.Bytes()
	if len(b) < len(tunnelHeaders{}) {
		return false
	}
	headers, gateway := (*tunnelHeaders)(b), w.cluster.gtpu[inet.V4]
	ip, udp := headers.ip(), headers.udp()
	length := ip.Length()
	if !ip.IsPlain() || !ip.SumsUp() || length > len(b) || ip.Protocol() != inet.ProtocolUDP ||
		inet.Addr4(ip.Destination()).Lo != gateway.Lo || udp.DestinationPort() != gtpu.Port || udp.Length() != length-ipSize {
		return false
	}
	teid, qfi, headerSize := gtpu.PlainGPDU(headers.gtpu(), length-ipSize-udpSize)
	if headerSize == 0 || udp.HasChecksum() && hops == 0 && !inet.UDP(b[ipSize:length]).SumsUp(inet.Addr4(ip.Source()), gateway) {
		return false
	}
	it := w.burst.push(session.TunnelKey(teid))
	it.packet, it.arrival, it.teid = packet.Resized(length), arrival{}, teid
	it.direction, it.hops, it.qfi = interconnect.Uplink, hops, qfi
	it.innerStart, it.innerEnd = uint16(ipSize+udpSize+headerSize), uint16(length)
	return true
}

func (w *Worker) admitPlainCrossing(l *netif, packet port.Packet) bool {
	b := packet.Bytes()
	if len(b) < interconnect.Overhead {
		return false
	}
	ip, udp := (*inet.PlainIPv4)(b), inet.UDP(b[ipSize:interconnect.Overhead])
	var header interconnect.Header
	if !ip.IsPlain() || !ip.SumsUp() || ip.Length() != len(b) || ip.Protocol() != inet.ProtocolUDP ||
		inet.Addr4(ip.Destination()) != l.address[inet.V4] || udp.Length() != len(b)-ipSize || udp.DestinationPort() != interconnect.Port {
		return false
	}
	if header.Parse(udp.Payload()) != nil || !w.cluster.sent(&header, inet.Addr4(ip.Source())) || header.Instance != 0 {
		return false
	}
	w.heard |= 1 << header.Sender
	inner := packet.Stripped(interconnect.Overhead)
	return header.Kind == interconnect.Downlink && w.admitPlainDownlink(inner, header.Hops) ||
		header.Kind == interconnect.Uplink && w.admitPlainUplink(inner, header.Hops)
}

// needsCare reports whether a packet's hop limit runs out, or it may need its MSS clamped.
func needsCare(ip *inet.PlainIPv4, packet []byte) bool {
	return ip.TTL() <= 1 || ip.Protocol() == inet.ProtocolTCP && inet.IsSYN(packet[ipSize:])
}

// plainDownlink takes a back end's packet only once putOff has parsed it, and its service is known. Otherwise that is 0.
func (w *Worker) plainDownlink(it *item, entry *session.Entry, m *meter, service uint32) bool {
	out, inner, source := &w.exits[port.Access], it.packet.Bytes(), w.cluster.gtpu[inet.V4].Lo
	ip := (*inet.PlainIPv4)(inner)
	if !ip.IsPlain() || needsCare(ip, inner) || len(inner)+int(entry.Overhead) > out.mtu || !entry.Peer.Is4() || source == 0 ||
		entry.Peer.Lo == source || ip.Protocol() == inet.ProtocolICMP { // which may be an error about a service's connection
		return false
	}
	if from := ip.Source(); w.cluster.oddSources.has(from) && (!inet.Routable4(from) || service == 0 && w.services.MayBeBackend(from)) {
		return false
	}
	to := out.gateway
	if out.isOnLink(entry.Peer.Uint32()) {
		to = out.nextHops.mac(entry.Peer)
	}
	if cost := costOf(entry.NanosPerByte, len(inner)); to == 0 || !m.policer.takeIfFull(w.now, cost) && !w.police(&m.policer, cost) {
		return false
	}
	w.count(m, len(inner))
	w.counters.Forwarded[interconnect.Downlink][it.hops]++
	if service != 0 {
		w.translate(&it.ip, inner, it.ip.Source, inet.Addr4(service))
	}
	w.ipID++
	ip.DecrementTTL()
	packet := it.packet.Extended(ipSize + udpSize + gtpu.GPDUHeaderSize(entry.QFI))
	headers := (*tunnelHeaders)(packet.Bytes())
	headers.ip().Put(uint32(source), entry.Peer.Uint32(), inet.ProtocolUDP, packet.Len(), uint16(w.ipID))
	headers.udp().Put(gtpu.Port, gtpu.Port, packet.Len()-ipSize)
	gtpu.PutGPDUStart(headers.gtpu()[:], packet.Len()-ipSize-udpSize, entry.TEID, entry.QFI, gtpu.Downlink)
	if out.add(out.address(packet.Extended(out.headerSize), to)) {
		w.flush(out)
	}
	return true
}

// plainUplink does likewise with a packet for a service, and its back end.
func (w *Worker) plainUplink(it *item, entry *session.Entry, m *meter, backend uint32) bool {
	out, packet := &w.exits[port.Core], it.packet.Resized(int(it.innerEnd)).Stripped(int(it.innerStart))
	inner := packet.Bytes()
	if len(inner) < ipSize || it.qfi != entry.QFI && it.qfi != 0 && entry.QFI != 0 {
		return false
	}
	ip := (*inet.PlainIPv4)(inner)
	if !ip.IsPlain() || !ip.SumsUp() || ip.Length() != len(inner) || needsCare(ip, inner) || len(inner) > out.mtu {
		return false
	}
	destination := ip.Destination()
	if c := w.cluster; !entry.Allows(inet.Addr4(ip.Source())) || c.oddDestinations.has(destination) && (!inet.Routable4(destination) ||
		c.protected.mayContain(destination) &&
			(backend == 0 && w.services.MayBeService(destination) || c.protected.contains(inet.Addr4(destination)))) {
		return false
	}
	if backend != 0 {
		destination = backend
	}
	to := out.gateway
	if out.isOnLink(destination) {
		to = out.nextHops.mac(inet.Addr4(destination))
	}
	if cost := costOf(entry.NanosPerByte, len(inner)); to == 0 || !m.policer.takeIfFull(w.now, cost) && !w.police(&m.policer, cost) {
		return false
	}
	w.count(m, len(inner))
	w.counters.Forwarded[interconnect.Uplink][it.hops]++
	if backend != 0 {
		w.translate(&it.ip, inner, it.ip.Destination, inet.Addr4(backend))
	}
	ip.DecrementTTL()
	if out.add(out.address(packet.Extended(out.headerSize), to)) {
		w.flush(out)
	}
	return true
}
