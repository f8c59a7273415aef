package dataplane

import (
	"bytes"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

var (
	hello = []byte("hello")
	// families has a UE and a server of each IP family.
	families = [][2]string{{ue4, server4}, {ue6, server6}}
	// container is an uplink PDU session container with QFI 9.
	container = []layers.GTPExtensionHeader{{Type: 0x85, Content: []byte{0x10, 9}}}
)

// withVLAN puts each link on a VLAN.
func withVLAN(tc *testCluster) {
	tc.adjustLinks = func(links *[port.MaxLinks]LinkConfig) {
		links[port.Access].VLAN, links[port.Core].VLAN, links[port.Interconnect].VLAN = 10, 20, 30
	}
}

func TestBothDirectionsFromEveryNode(t *testing.T) {
	for _, adjust := range []func(*testCluster){func(*testCluster) {}, withVLAN} {
		tc := newTestCluster(t, adjust)
		for _, ran := range []string{ran4, ran6} {
			for _, qfi := range []uint32{0, 9} {
				tc.addAPISession(1, func(s *api.Session) { s.Ran, s.Qfi = ran, qfi })
				for ingress := range 3 {
					for _, ends := range families {
						down, up := datagram{from: ends[1], to: ends[0], payload: hello}, datagram{
							from:    ends[0],
							to:      ends[1],
							payload: hello,
						}
						tc.send(ingress, port.Core, down.bytes())
						frame := tc.takeOneFrame(port.Access)
						header := tc.checkTunnel(frame, ran)
						marks := map[uint32][]layers.GTPExtensionHeader{9: {{Type: 0x85, Content: []byte{0, 9}}}}[qfi]
						sameMark := func(a, b layers.GTPExtensionHeader) bool {
							return a.Type == b.Type && bytes.Equal(a.Content, b.Content)
						}
						if header.TEID != downlinkTEID || !bytes.Equal(header.Payload, down.forwarded()) ||
							!slices.EqualFunc(header.GTPExtensionHeaders, marks, sameMark) {
							t.Fatalf("downlink: %v", frame)
						}
						tag, _ := frame.Layer(layers.LayerTypeDot1Q).(*layers.Dot1Q)
						if (tag != nil && tag.VLANIdentifier == 10) != (tc.nodes[0].netifs[0].config.VLAN != 0) {
							t.Fatalf("wrong VLAN: %v", frame)
						}
						tc.send(ingress, port.Access, uplinkGPDU(ran, up.bytes()))
						if frame := tc.takeOneFrame(port.Core); !bytes.Equal(packetOf(frame), up.forwarded()) {
							t.Fatalf("uplink: %v", frame)
						}
					}
				}
			}
		}
		if got := tc.counters().Forwarded; got != [2][3]uint64{{8, 16, 0}, {8, 16, 0}} {
			t.Errorf("packets by hops: %v", got)
		}
		if usage := tc.takeUsage(1)[session.PassedAccount]; usage != [4]uint64{24, 12 * (33 + 53), 24, 12 * (33 + 53)} {
			t.Errorf("usage: %+v", usage)
		}
	}
}

func TestOptionalFieldsExtensionsAndPadding(t *testing.T) {
	tc := newTestCluster(t)
	tc.addAPISession(1)
	up := datagram{from: ue4, to: server4, payload: hello}
	otherExtensions := []layers.GTPExtensionHeader{{Type: 0xc0, Content: []byte{1, 2}}, {Type: 0x40, Content: []byte{8, 104}}}
	for _, header := range []layers.GTPv1U{
		{SequenceNumberFlag: true, SequenceNumber: 5},
		{NPDUFlag: true},
		{GTPExtensionHeaders: container},
		{GTPExtensionHeaders: append(otherExtensions, container...)},
	} {
		header.MessageType, header.TEID = 255, uplinkTEID
		tc.send(0, port.Access, gtpuPacket(ran4, header, append(up.bytes(), 0, 0, 0)))
		if frame := tc.takeOneFrame(port.Core); !bytes.Equal(frame.Data()[inet.EthernetSize:], up.forwarded()) {
			t.Errorf("%+v gave %v", header, frame)
		}
	}
}

// corrupt flips one bit of a packet.
func corrupt(packet []byte, at int) []byte {
	packet[at] ^= 1
	return packet
}

func TestEveryDropIsCounted(t *testing.T) {
	up := func(from, to string) []byte {
		return uplinkGPDU(ran4, datagram{from: from, to: to, payload: hello}.bytes())
	}
	// fromNode1 builds an interconnect packet whose header names node 1 of a cluster as its sender.
	fromNode1 := func(from, to string, cluster byte) []byte {
		header := []byte{0x10, 1, 0, 1, 0, 0, 0, cluster}
		return datagram{from: from, to: to, transport: &layers.UDP{DstPort: 7420}, payload: header}.bytes()
	}
	truncated := datagram{from: ue4, to: server4, payload: hello}.bytes()[:30]
	endMarker := gtpuPacket(ran4, layers.GTPv1U{MessageType: 254, TEID: uplinkTEID}, nil)
	expiringError := datagram{from: server4, to: ue4, ttl: 1, transport: &layers.ICMPv4{TypeCode: 3 << 8}}.bytes()
	for name, c := range map[string]struct {
		link   port.ID
		packet []byte
		reason link.Drop
	}{
		"spoofed IPv4":           {port.Access, up("100.64.0.6", server4), link.DropSpoofed},
		"spoofed IPv6":           {port.Access, up("2001:db8:100:6::1", server6), link.DropSpoofed},
		"link-local source":      {port.Access, up("fe80::1", server6), link.DropSpoofed},
		"to the GTP-U address":   {port.Access, up(ue4, gateway4), link.DropProtected},
		"to it over IPv6":        {port.Access, up(ue6, gateway6), link.DropProtected},
		"to the control network": {port.Access, up(ue4, "198.19.0.11"), link.DropProtected},
		"to another node":        {port.Access, up(ue4, "198.18.20.13"), link.DropProtected},
		"to the interconnect":    {port.Access, up(ue4, "198.18.30.200"), link.DropProtected},
		"source-routed": {port.Access, uplinkGPDU(ran4, serialize(&layers.IPv4{
			Version: 4, TTL: 9, SrcIP: ip(ue4).AsSlice(), DstIP: ip(server4).AsSlice(),
			Options: []layers.IPv4Option{{OptionType: 131, OptionLength: 7, OptionData: []byte{4, 198, 19, 0, 11}}},
		})), link.DropMartian},
		"to multicast":             {port.Access, up(ue4, "224.0.0.1"), link.DropMartian},
		"to loopback":              {port.Access, up(ue4, "127.0.0.1"), link.DropMartian},
		"from loopback":            {port.Core, datagram{from: "127.0.0.1", to: ue4}.bytes(), link.DropMartian},
		"not IP in the tunnel":     {port.Access, uplinkGPDU(ran4, []byte("no IP packet, only some text")), link.DropMalformed},
		"truncated in the tunnel":  {port.Access, uplinkGPDU(ran4, truncated), link.DropMalformed},
		"bad outer UDP checksum":   {port.Access, corrupt(up(ue4, server4), 66), link.DropBadChecksum},
		"bad IP checksum":          {port.Core, corrupt(datagram{from: server4, to: ue4}.bytes(), 4), link.DropMalformed},
		"unknown UE":               {port.Core, datagram{from: server4, to: "100.64.9.9"}.bytes(), link.DropUnknownSession},
		"another port":             {port.Access, datagram{from: ran4, to: gateway4}.bytes(), link.DropNotForUs},
		"not tunnelled":            {port.Access, datagram{from: ran4, to: ue4}.bytes(), link.DropNotForUs},
		"an End Marker":            {port.Access, endMarker, link.DropUnsupported},
		"a non-member's frame":     {port.Interconnect, fromNode1("198.18.30.99", "198.18.30.11", 1), link.DropForeignFrame},
		"another cluster's frame":  {port.Interconnect, fromNode1("198.18.30.12", "198.18.30.11", 2), link.DropForeignFrame},
		"a member's frame, access": {port.Access, fromNode1("198.18.30.12", "198.18.10.11", 1), link.DropNotForUs},
		"a member's frame, core":   {port.Core, fromNode1("198.18.30.12", "198.18.20.11", 1), link.DropNotForUs},
		"an ICMP error's last hop": {port.Core, expiringError, link.DropTTL},
	} {
		t.Run(name, func(t *testing.T) {
			tc := newTestCluster(t)
			tc.addAPISession(1)
			before := tc.drops()
			tc.send(0, c.link, c.packet)
			before[c.reason]++
			if got := tc.drops(); !maps.Equal(got, before) || len(tc.takeFrames(port.Access))+len(tc.takeFrames(port.Core)) > 0 {
				t.Errorf("drops %v, want %v, and no frame", got, before)
			}
		})
	}
}

func TestFlowKeys(t *testing.T) {
	tc := newTestCluster(t, func(tc *testCluster) { tc.config.FlowKeys = true })
	tc.addAPISession(2, func(s *api.Session) {
		s.Flows = []string{"udp/" + server4 + ":4000/5000", "udp/[" + server6 + "]:4000/5000"}
	})
	for _, ends := range families {
		tc.send(0, port.Core, datagram{from: ends[1], to: ends[0]}.bytes())
		tc.checkTunnel(tc.takeOneFrame(port.Access), ran4)
		tc.send(0, port.Core, datagram{from: ends[1], to: ends[0], transport: &layers.UDP{SrcPort: 4000, DstPort: 5001}}.bytes())
	}
	hidden := make([]byte, 64) // a first fragment whose ports lie behind destination options
	inet.PutIP(hidden, inet.AddrFrom(ip(server6)), inet.AddrFrom(ip(ue6)), 44, 0)
	hidden[40], hidden[43], hidden[48] = 60, 1, inet.ProtocolUDP
	tc.send(0, port.Core, hidden)
	if frames := tc.takeFrames(port.Access); len(frames) > 0 || tc.drops()[link.DropUnknownSession] != 3 {
		t.Fatalf("unlisted flows: %v, drops %v", frames, tc.drops())
	}
	tc.send(0, port.Core, datagram{from: server4, to: ue4, transport: &layers.ICMPv4{}}.bytes())
	tc.checkTunnel(tc.takeOneFrame(port.Access), ran4)
}

func TestMSSIsClampedInBothDirections(t *testing.T) {
	tc := newTestCluster(t)
	tc.addAPISession(1, func(s *api.Session) { s.Qfi = 1 })
	syn := func(from, to string, mss int) datagram {
		option := layers.TCPOption{OptionType: layers.TCPOptionKindMSS, OptionData: []byte{byte(mss >> 8), byte(mss)}}
		return datagram{from: from, to: to, transport: &layers.TCP{SYN: true, Options: []layers.TCPOption{option}}}
	}
	for i, ends := range families {
		fits := 1500 - 44 - 40 - 20*i
		tc.send(0, port.Core, syn(ends[1], ends[0], 1460).bytes())
		if got := tc.checkTunnel(tc.takeOneFrame(port.Access), ran4).Payload; !bytes.Equal(got, syn(ends[1], ends[0], fits).forwarded()) {
			t.Errorf("downlink SYN: % x", got)
		}
		tc.send(0, port.Access, uplinkGPDU(ran4, syn(ends[0], ends[1], 1460).bytes()))
		if got := packetOf(tc.takeOneFrame(port.Core)); !bytes.Equal(got, syn(ends[0], ends[1], fits).forwarded()) {
			t.Errorf("uplink SYN: % x", got)
		}
	}
}

func TestLatePacketsFollowAMovedSession(t *testing.T) {
	tc := newTestCluster(t)
	tc.addAPISession(2)
	tc.addAPISession(1) // the GPT still says 1
	now := time.Now()
	tc.nodes[1].tables.PassOn(1, 2, now)
	down := datagram{from: server4, to: ue4}.bytes()
	tc.send(0, port.Core, down)
	tc.checkTunnel(tc.takeOneFrame(port.Access), ran4)
	if got := tc.counters().Forwarded[0]; got != [3]uint64{0, 0, 1} {
		t.Errorf("packets by hops: %v", got)
	}

	tc.nodes[2].tables.PassOn(1, 1, now) // each now points to the other
	tc.send(0, port.Core, down)
	tc.nodes[1].tables.Expire(now.Add(time.Minute))
	tc.send(0, port.Core, down)
	if drops := tc.drops(); len(tc.takeFrames(port.Access)) > 0 || drops[link.DropHopLimit] != 1 || drops[link.DropUnknownSession] != 1 {
		t.Errorf("drops: %v", drops)
	}
}
