package dataplane

import (
	"encoding/binary"
	"slices"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// sieve tells one subscriber's frames from all others. It checks as little as it
// can, since a broken packet is what a capture may be looking for.
type sieve struct {
	*session.CaptureFilter
	cluster *cluster
	// begun has the latest tunnel packets whose first fragments were kept. Later ones show no TEID.
	begun [32]inet.Datagram
	next  uint
}

func (s *sieve) keeps(l *netif, frame port.Packet) bool {
	ethernet, size := inet.ParseEthernet(frame.Bytes())
	if ethernet.Type != inet.EtherTypeIPv4 && ethernet.Type != inet.EtherTypeIPv6 {
		return false
	}
	packet := frame.Stripped(size)
	switch {
	case l.id == port.Access:
		return s.keepsTunnel(packet)
	case l.id == port.Core && ethernet.VLAN == l.config.VLAN:
		return s.keepsBare(packet, 0)
	case l.id == port.Core:
		return s.keepsBare(packet, ethernet.VLAN)
	}
	var header interconnect.Header
	if packet.Len() <= interconnect.Overhead || header.Parse(packet.Bytes()[ipSize+udpSize:]) != nil {
		return false
	}
	if packet.Strip(interconnect.Overhead); header.Kind == interconnect.Downlink || header.Kind == interconnect.HeldDownlink {
		return s.keepsBare(packet, header.Instance)
	}
	return header.Kind.HasPacket() && s.keepsTunnel(packet)
}

func (s *sieve) keepsBare(packet port.Packet, instance uint16) bool {
	has, _ := s.hasAddress(packet.Bytes())
	return has && slices.Contains(s.Instances, instance)
}

// hasAddress reports whether a packet is from or to the subscriber, and whether it is IP at all.
func (s *sieve) hasAddress(packet []byte) (has, isIP bool) {
	switch {
	case len(packet) >= ipSize && packet[0]>>4 == 4:
		ip := (*inet.PlainIPv4)(packet)
		return s.Has(inet.Addr4(ip.Source())) || s.Has(inet.Addr4(ip.Destination())), true
	case len(packet) >= inet.IPv6HeaderSize && packet[0]>>4 == 6:
		return s.Has(inet.Addr6(packet[8:])) || s.Has(inet.Addr6(packet[24:])), true
	}
	return false, false
}

func (s *sieve) keepsTunnel(packet port.Packet) bool {
	var ip inet.IP
	if !ip.Parse(packet.Bytes()) || ip.Protocol != inet.ProtocolUDP {
		return false
	}
	if ip.Fragment == inet.LaterFragment {
		return slices.Contains(s.begun[:], ip.Piece(packet.Bytes()).Datagram)
	}
	// A first fragment's GTP-U header has the length of the whole, so it is parsed with the buffer's room.
	var header gtpu.Header
	udp, start := ip.Payload(packet.Bytes()), int(ip.HeaderLength)+udpSize
	if len(udp) < udpSize || inet.UDP(udp).DestinationPort() != gtpu.Port || header.Parse(packet.Room()[start:]) != nil ||
		udpSize+int(header.Size) > len(udp) || !s.keepsMessage(ip.Destination, header.TEID, udp[udpSize+int(header.Size):]) {
		return false
	}
	if ip.Fragment != inet.Whole {
		s.begun[s.next%uint(len(s.begun))] = ip.Piece(packet.Bytes()).Datagram
		s.next++
	}
	return true
}

// keepsMessage goes by the address inside where it can: that is right from the first
// packet after a handover, and finds those that come with a wrong TEID.
func (s *sieve) keepsMessage(to inet.Addr, teid uint32, inner []byte) bool {
	has, isIP := s.hasAddress(inner)
	mayBeShared := s.cluster.links[len(s.cluster.links)-1].instance != 0 // by network instances
	switch {
	case to == s.cluster.gtpu[to.Family()] && slices.Contains(s.TEIDs, teid):
		return true
	case isIP && len(s.Prefixes) > 0 && (!mayBeShared || len(s.TEIDs) == 0):
		return has
	default:
		return slices.Contains(s.Tunnels, session.Tunnel{Peer: to, TEID: teid})
	}
}

// withoutCrossing cuts the interconnect's headers out of a frame that the sieve
// kept, so that any decoder shows the packet inside.
func withoutCrossing(frame []byte) []byte {
	_, size := inet.ParseEthernet(frame)
	frame = slices.Delete(frame, size, size+interconnect.Overhead)
	if frame[size]>>4 == 6 {
		binary.BigEndian.PutUint16(frame[size-2:], inet.EtherTypeIPv6)
	}
	return frame
}
