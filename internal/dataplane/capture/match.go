package capture

import (
	"encoding/binary"
	"slices"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// Network is the part of a node's settings that is needed to match frames against a filter.
type Network struct {
	GTPU     [2]inet.Addr // the cluster's GTP-U addresses, by IP family
	CoreVLAN uint16       // the VLAN of the default network instance on the core link, or 0 for none
	// HasInstances says that there are further network instances, so two UEs may have the same address.
	HasInstances bool
}

// matcher tells one UE's frames from all others. It validates as little as it
// can, since a malformed packet may be just what the capture is looking for.
type matcher struct {
	filter  *session.CaptureFilter
	network *Network
	// fragmented is a ring of the latest GTP-U packets whose first fragments matched. Later fragments show no TEID.
	fragmented [32]inet.Datagram
	next       uint // the number of datagrams that were ever added to fragmented
}

// match reports whether an Ethernet frame on a link belongs to the UE.
func (m *matcher) match(id port.ID, frame port.Packet) bool {
	ethernet, size := inet.ParseEthernet(frame.Bytes())
	if ethernet.Type != inet.EtherTypeIPv4 && ethernet.Type != inet.EtherTypeIPv6 {
		return false
	}
	packet := frame.Stripped(size)
	switch {
	case id == port.Access:
		return m.matchTunnelled(packet)
	case id == port.Core && ethernet.VLAN == m.network.CoreVLAN:
		return m.matchUntunnelled(packet, 0)
	case id == port.Core:
		return m.matchUntunnelled(packet, ethernet.VLAN)
	default:
		return m.matchInterconnect(packet)
	}
}

// matchInterconnect matches a packet between nodes by the packet that it carries.
func (m *matcher) matchInterconnect(packet port.Packet) bool {
	if packet.Len() <= interconnect.Overhead {
		return false
	}
	var header interconnect.Header
	if err := header.Parse(packet.Bytes()[inet.IPv4HeaderSize+inet.UDPHeaderSize:]); err != nil || !header.Kind.HasPacket() {
		return false
	}
	packet.Strip(interconnect.Overhead)
	if header.Kind == interconnect.Downlink || header.Kind == interconnect.BufferedDownlink {
		return m.matchUntunnelled(packet, header.Instance)
	}
	return m.matchTunnelled(packet)
}

// matchUntunnelled matches an IP packet of the core side (N6, SGi) in a network instance.
func (m *matcher) matchUntunnelled(packet port.Packet, instance uint16) bool {
	has, _ := m.hasUEAddress(packet.Bytes())
	return has && slices.Contains(m.filter.Instances, instance)
}

// hasUEAddress reports whether a packet is from or to the UE, and whether it is IP at all.
func (m *matcher) hasUEAddress(packet []byte) (has, isIP bool) {
	switch {
	case len(packet) >= inet.IPv4HeaderSize && packet[0]>>4 == 4:
		ip := (*inet.SimpleIPv4)(packet)
		return m.filter.Has(inet.Addr4(ip.Source())) || m.filter.Has(inet.Addr4(ip.Destination())), true
	case len(packet) >= inet.IPv6HeaderSize && packet[0]>>4 == 6:
		return m.filter.Has(inet.Addr6(packet[8:])) || m.filter.Has(inet.Addr6(packet[24:])), true
	}
	return false, false
}

// matchTunnelled matches an IP packet that may carry GTP-U. It remembers a first fragment, to match the later ones.
func (m *matcher) matchTunnelled(packet port.Packet) bool {
	var ip inet.IP
	if ok := ip.Parse(packet.Bytes()); !ok || ip.Protocol != inet.ProtocolUDP {
		return false
	}
	if ip.Fragment == inet.LaterFragment {
		return slices.Contains(m.fragmented[:], ip.Piece(packet.Bytes()).Datagram)
	}
	udp := ip.Payload(packet.Bytes())
	if len(udp) < inet.UDPHeaderSize || inet.UDP(udp).DestinationPort() != gtpu.Port {
		return false
	}
	// A first fragment's GTP-U header states the length of the whole message, so it is parsed with the buffer's room.
	var header gtpu.Header
	if err := header.Parse(packet.Room()[int(ip.HeaderLength)+inet.UDPHeaderSize:]); err != nil {
		return false
	}
	innerStart := inet.UDPHeaderSize + int(header.Size)
	if innerStart > len(udp) || !m.matchesMessage(ip.Destination, header.TEID, udp[innerStart:]) {
		return false
	}
	if ip.Fragment != inet.Whole {
		m.fragmented[m.next%uint(len(m.fragmented))] = ip.Piece(packet.Bytes()).Datagram
		m.next++
	}
	return true
}

// matchesMessage matches a GTP-U message. It goes by the inner packet's address where it can. That is right
// from the first packet after a handover, and also finds the packets that come with a wrong TEID.
func (m *matcher) matchesMessage(destination inet.Addr, teid uint32, inner []byte) bool {
	has, isIP := m.hasUEAddress(inner)
	switch {
	case destination == m.network.GTPU[destination.Family()] && slices.Contains(m.filter.TEIDs, teid):
		return true
	case isIP && len(m.filter.Prefixes) > 0 && (!m.network.HasInstances || len(m.filter.TEIDs) == 0):
		return has
	default:
		return slices.Contains(m.filter.Tunnels, session.Tunnel{Peer: destination, TEID: teid})
	}
}

// stripInterconnectHeaders cuts the interconnect's IP, UDP and own headers out of a
// frame that has matched, so that any packet decoder shows the packet inside.
func stripInterconnectHeaders(frame []byte) []byte {
	_, size := inet.ParseEthernet(frame)
	frame = slices.Delete(frame, size, size+interconnect.Overhead)
	if frame[size]>>4 == 6 {
		binary.BigEndian.PutUint16(frame[size-2:], inet.EtherTypeIPv6)
	}
	return frame
}
