package dataplane

import (
	"encoding/binary"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/port"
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

// plainHeader matches the Ethernet header of IPv4 for this node, in two words.
type plainHeader struct {
	destination     inet.MAC
	types, typeMask uint64 // bytes 10 to 17 of the frame
}

func plainHeaderOf(mac inet.MAC, vlan uint16) plainHeader {
	if vlan == 0 {
		return plainHeader{mac, inet.EtherTypeIPv4 << 32, 0xffff << 32}
	}
	return plainHeader{mac, inet.EtherTypeVLAN<<32 | uint64(vlan)<<16 | inet.EtherTypeIPv4, 0xffff_0fff_ffff}
}

func (h *plainHeader) matches(frame []byte) bool {
	return len(frame) >= 18 && inet.MAC(binary.BigEndian.Uint64(frame)>>16) == h.destination &&
		binary.BigEndian.Uint64(frame[10:])&h.typeMask == h.types
}

// admit parses a burst.
func (w *Worker) admit(l *link, frames []port.Packet) {
	// A node that stands in for another has more addresses of its own to watch for.
	standsIn := w.view.Claims&^failover.SetOf(w.cluster.Self) != 0
	for _, frame := range frames {
		admitted := false
		if l.plain.matches(frame.Bytes()) && !w.thorough {
			switch packet := frame.Stripped(l.headerSize); l.id {
			case Access:
				admitted = w.admitPlainUplink(packet, 0)
			case Core:
				admitted = !standsIn && w.admitPlainDownlink(packet, 0)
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
	ue := inet.Addr4(ip.Destination())
	if !ip.Valid() || ip.Length() < ipSize || ip.Length() > len(b) || ue.Lo == w.links[Core].address[inet.V4].Lo ||
		ue.Lo == w.cluster.gtpu[inet.V4].Lo {
		return false
	}
	it := w.burst.push(session.AddressKey(ue))
	it.packet, it.arrival = packet.Resized(ip.Length()), arrival{direction: interconnect.Downlink, hops: hops}
	return true
}

func (w *Worker) admitPlainUplink(packet port.Packet, hops uint8) bool {
	b := packet.Bytes()
	if len(b) < ipSize+udpSize+gtpu.QFIHeaderSize {
		return false
	}
	ip, udp, gateway := (*inet.PlainIPv4)(b), inet.UDP(b[ipSize:]), w.cluster.gtpu[inet.V4]
	length := ip.Length()
	teid, qfi, headerSize := gtpu.PlainGPDU((*[gtpu.QFIHeaderSize]byte)(b[ipSize+udpSize:]), length-ipSize-udpSize)
	if !ip.Valid() || length > len(b) || headerSize == 0 || ip.Protocol() != inet.ProtocolUDP ||
		inet.Addr4(ip.Destination()).Lo != gateway.Lo || udp.DestinationPort() != gtpu.Port || udp.Length() != length-ipSize {
		return false
	}
	if hops == 0 && udp.HasChecksum() && !udp[:length-ipSize].SumsUp(inet.Addr4(ip.Source()), gateway) {
		return false
	}
	it := w.burst.push(session.TunnelKey(teid))
	it.packet, it.arrival, it.teid = packet.Resized(length), arrival{direction: interconnect.Uplink, hops: hops, qfi: qfi}, teid
	it.innerStart, it.innerEnd = uint16(ipSize+udpSize+headerSize), uint16(length)
	return true
}

func (w *Worker) admitPlainCrossing(l *link, packet port.Packet) bool {
	b := packet.Bytes()
	if len(b) < interconnect.Overhead {
		return false
	}
	ip, udp := (*inet.PlainIPv4)(b), inet.UDP(b[ipSize:])
	var header interconnect.Header
	if !ip.Valid() || ip.Length() != len(b) || ip.Protocol() != inet.ProtocolUDP || inet.Addr4(ip.Destination()) != l.address[inet.V4] ||
		udp.Length() != len(udp) || udp.DestinationPort() != interconnect.Port || header.Parse(udp.Payload()) != nil ||
		!w.cluster.sent(header, inet.Addr4(ip.Source())) || header.Instance != 0 {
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

func (w *Worker) plainDownlink(it *item, entry *session.Entry, m *meter) bool {
	access, inner, source := w.links[Access], it.packet.Bytes(), w.cluster.gtpu[inet.V4]
	ip, gtpuSize := (*inet.PlainIPv4)(inner), gtpu.GPDUHeaderSize(entry.QFI)
	if !ip.IsPlain() || needsCare(ip, inner) || !inet.Routable4(ip.Source()) || len(inner)+int(entry.Overhead) > access.config.MTU ||
		!entry.Peer.Is4() || source.IsZero() || entry.Peer.Lo == source.Lo || w.thorough {
		return false
	}
	to := w.nextHopMAC(access, entry.Peer)
	if to == 0 || !w.charge(m, entry, len(inner)) {
		return false
	}
	w.counters.Forwarded[interconnect.Downlink][it.hops]++
	w.ipID++
	ip.DecrementTTL()
	packet := it.packet.Extended(ipSize + udpSize + gtpuSize)
	outer := packet.Bytes()
	(*inet.PlainIPv4)(outer).Put(source.Uint32(), entry.Peer.Uint32(), inet.ProtocolUDP, len(outer), uint16(w.ipID))
	gtpu.PutGPDU(inet.PutUDP(outer[ipSize:], gtpu.Port, gtpu.Port).Payload(), entry.TEID, entry.QFI, gtpu.Downlink)
	w.sendFrame(access, packet, to, inet.EtherTypeIPv4)
	return true
}

func (w *Worker) plainUplink(it *item, entry *session.Entry, m *meter) bool {
	packet := it.packet.Resized(int(it.innerEnd)).Stripped(int(it.innerStart))
	core, inner := w.links[Core], packet.Bytes()
	if len(inner) < ipSize || w.thorough || it.qfi != entry.QFI && it.qfi != 0 && entry.QFI != 0 {
		return false
	}
	ip := (*inet.PlainIPv4)(inner)
	destination := inet.Addr4(ip.Destination())
	if !ip.Valid() || ip.Length() != len(inner) || needsCare(ip, inner) || len(inner) > core.config.MTU {
		return false
	}
	if !entry.Allows(inet.Addr4(ip.Source())) || !inet.Routable4(ip.Destination()) || w.cluster.protected.mayContain(ip.Destination()) {
		return false
	}
	to := w.nextHopMAC(core, destination)
	if to == 0 || !w.charge(m, entry, len(inner)) {
		return false
	}
	w.counters.Forwarded[interconnect.Uplink][it.hops]++
	ip.DecrementTTL()
	w.sendFrame(core, packet, to, inet.EtherTypeIPv4)
	return true
}

// nextHopMAC returns 0 unless the next hop towards an IPv4 address is at hand.
func (w *Worker) nextHopMAC(l *link, a inet.Addr) inet.MAC {
	n := l.gateway[inet.V4]
	if l.network[inet.V4].Contains(a) {
		n = w.nextHops[l.id].cached(a)
	}
	if n == nil {
		return 0
	}
	return inet.MAC(n.mac.Load())
}
