package dataplane

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

const service4, service6, secondService4, emptyService4 = "198.18.3.1", "2001:db8:3::1", "198.18.3.2", "198.18.3.3"

// withServices adds three services with one back end each, two of which share theirs, and a service with none.
func withServices(tc *testCluster) {
	tc.addService(service4, server4)
	tc.addService(service6, server6)
	tc.addService(secondService4, server4)
	tc.addService(emptyService4)
}

func (tc *testCluster) addService(service string, backends ...string) {
	spec := link.Service{Address: inet.AddrFrom(ip(service)), Revision: 1, IdleTimeout: 1000 * time.Hour}
	for _, backend := range backends {
		spec.Backends = append(spec.Backends, link.Backend{Address: inet.AddrFrom(ip(backend)), Weight: 1})
	}
	tc.config.Services, tc.config.MaxConnections = append(tc.config.Services, spec), 100
}

// buildServiceTables builds every service's table on every node. Without one, a service's packets take the slow path.
func (tc *testCluster) buildServiceTables() {
	for _, n := range tc.nodes {
		for _, pool := range n.balancer.Directory().Services() {
			tc.check(pool.InstallTable(n.balancer.ExportTable(pool)))
		}
	}
}

// expectUplink and expectDownlink send a packet, and compare what leaves with want, checksums and all.
func (tc *testCluster) expectUplink(sent []byte, want datagram) {
	tc.Helper()
	tc.send(0, port.Access, uplinkGPDU(ran4, sent))
	if !bytes.Equal(packetOf(tc.takeOneFrame(port.Core)), want.forwarded()) {
		tc.Errorf("% x did not become % x", sent, want.forwarded())
	}
}

func (tc *testCluster) expectDownlink(sent []byte, want datagram) {
	tc.Helper()
	tc.send(2, port.Core, sent)
	if !bytes.Equal(tc.checkTunnel(tc.takeOneFrame(port.Access), ran4).Payload, want.forwarded()) {
		tc.Errorf("% x did not become % x", sent, want.forwarded())
	}
}

// transports returns a request and its reply for each of UDP, TCP and ping.
func transports(v4 bool) (pairs [][2]gopacket.SerializableLayer) {
	pairs = [][2]gopacket.SerializableLayer{
		{&layers.UDP{SrcPort: 4000, DstPort: 5000}, &layers.UDP{SrcPort: 5000, DstPort: 4000}},
		{&layers.TCP{SrcPort: 4000, DstPort: 5000, ACK: true}, &layers.TCP{SrcPort: 5000, DstPort: 4000, ACK: true}},
		{&layers.ICMPv6{TypeCode: 128 << 8}, &layers.ICMPv6{TypeCode: 129 << 8}},
	}
	if v4 {
		pairs[2] = [2]gopacket.SerializableLayer{&layers.ICMPv4{TypeCode: 8 << 8, Id: 7}, &layers.ICMPv4{Id: 7}}
	}
	return pairs
}

func TestServicesTranslateBothDirectionsAndICMPErrors(t *testing.T) {
	tc := newTestCluster(t, withServices)
	tc.buildServiceTables()
	tc.addAPISession(1)
	for _, a := range [][4]string{{ue4, service4, server4, "198.18.2.1"}, {ue6, service6, server6, "2001:db8:2::1"}} {
		ue, service, backend, router := a[0], a[1], a[2], a[3]
		for _, transport := range transports(ip(ue).Is4()) {
			up := func(to string) datagram { return datagram{from: ue, to: to, transport: transport[0], payload: hello} }
			down := func(from string) datagram {
				return datagram{from: from, to: ue, transport: transport[1], payload: hello}
			}
			unreachable := func(from, to string, about datagram) datagram {
				return icmp(from, to, 3<<8|3, 1<<8|4, 0, about.bytes())
			}

			tc.expectDownlink(down(backend).bytes(), down(backend)) // it belongs to no connection yet
			tc.expectUplink(up(service).bytes(), up(backend))
			tc.expectUplink(up(service).bytes(), up(backend)) // now by the fast path
			tc.expectDownlink(down(backend).bytes(), down(service))
			tc.expectDownlink(unreachable(backend, ue, up(backend)).bytes(), unreachable(service, ue, up(service)))
			tc.expectDownlink(unreachable(router, ue, up(backend)).bytes(), unreachable(router, ue, up(service)))
			tc.expectUplink(unreachable(ue, service, down(service)).bytes(), unreachable(ue, backend, down(backend)))
		}
	}
	tc.expectDrops(map[link.Drop]uint64{})
}

func TestABackEndServesSeveralAddresses(t *testing.T) {
	tc := newTestCluster(t, withServices)
	tc.addAPISession(1)
	addresses := []string{service4, secondService4, server4}
	for port, to := range addresses {
		request := datagram{from: ue4, to: to, transport: &layers.UDP{SrcPort: layers.UDPPort(4000 + port), DstPort: 5000}}
		sent := request.bytes()
		request.to = server4
		tc.expectUplink(sent, request)
	}
	tc.addAPISession(2) // the session moves to a node that only heard of them
	for port, from := range addresses {
		reply := datagram{from: server4, to: ue4, transport: &layers.UDP{SrcPort: 5000, DstPort: layers.UDPPort(4000 + port)}}
		sent := reply.bytes()
		reply.from = from
		tc.expectDownlink(sent, reply)
	}
}

func TestAReplyMayOvertakeTheAnnouncementOfItsConnection(t *testing.T) {
	tc := newTestCluster(t, withServices)
	tc.addAPISession(1)
	tc.nodes[1].devices[port.Access].Deliver(0, tc.frameIP(1, port.Access, uplinkGPDU(ran4, datagram{from: ue4, to: service4}.bytes())))
	tc.nodes[1].worker.Poll()
	tc.takeOneFrame(port.Core)
	tc.addAPISession(2) // which reads its core link first
	reply := datagram{from: server4, to: ue4, transport: &layers.UDP{SrcPort: 5000, DstPort: 4000}}
	sent := reply.bytes()
	reply.from = service4
	tc.expectDownlink(sent, reply)
}

func TestServicesCountWhatTheyDrop(t *testing.T) {
	tc := newTestCluster(t, withServices)
	tc.addAPISession(1)
	tc.send(0, port.Access, uplinkGPDU(ran4, datagram{from: ue4, to: emptyService4}.bytes()))
	tc.send(0, port.Access, uplinkGPDU(ran4, icmp(ue4, service4, 3<<8, 0, 0, datagram{from: service4, to: ue4}.bytes()).bytes()))
	for source := range 101 {
		request := datagram{from: ue4, to: service4, transport: &layers.UDP{SrcPort: layers.UDPPort(source)}}
		tc.send(0, port.Access, uplinkGPDU(ran4, request.bytes()))
	}
	tc.takeFrames(port.Core)
	tc.expectDrops(map[link.Drop]uint64{link.DropNoBackend: 1, link.DropNoConnection: 1, link.DropServiceFull: 1})
}

func TestAnErrorMustBeAboutItsSendersConnection(t *testing.T) {
	const other = "100.64.0.6"
	tc := newTestCluster(t, withServices)
	tc.addAPISession(1)
	tc.installAs(2, 1, must(apiconv.FromAPI(&api.Session{Ue: []string{other}, Ran: ran4, UplinkTeid: 77, DownlinkTeid: 78})))
	tc.expectUplink(datagram{from: ue4, to: service4}.bytes(), datagram{from: ue4, to: server4})
	about := datagram{from: service4, to: ue4, transport: &layers.UDP{SrcPort: 5000, DstPort: 4000}}
	tc.send(0, port.Access, gpduWithQFI(77, 0, icmp(other, service4, 3<<8|4, 0, 576, about.bytes()).bytes()))
	tc.expectDrops(map[link.Drop]uint64{link.DropNoConnection: 1})
}

func TestAPolicedPacketStartsNoConnection(t *testing.T) {
	tc := newTestCluster(t, withServices)
	tc.install(1, open5GSSession(func(s *session.Session) { s.Qers[0].MaxUplinkKbps = 1 }))
	for source := range layers.UDPPort(20) {
		request := datagram{from: ue4, to: service4, payload: make([]byte, 1200), transport: &layers.UDP{SrcPort: 10000 + source}}
		tc.send(1, port.Access, gpduWithQFI(uplinkTEID, 1, request.bytes()))
	}
	passed := len(tc.takeFrames(port.Core))
	if connections, _ := tc.nodes[0].balancer.Count(); connections != passed || passed == 0 || passed == 20 {
		t.Errorf("%d packets passed, and made %d connections", passed, connections)
	}
}

func TestUDPsZeroChecksumKeepsItsMeaning(t *testing.T) {
	tc := newTestCluster(t, withServices)
	tc.buildServiceTables()
	tc.addAPISession(1)
	const checksumAt = ipv4Size + 6
	zeroed := datagram{from: ue4, to: service4}.bytes()
	clear(zeroed[checksumAt:][:2])
	// A payload that is the checksum without it makes the sum zero.
	payload := datagram{from: ue4, to: server4, payload: []byte{0, 0}}.bytes()[checksumAt:][:2]
	sumsToZero := datagram{from: ue4, to: service4, payload: payload}.bytes()
	for range 2 { // the slow path, and then the fast path
		for want, sent := range map[string][]byte{"\x00\x00": zeroed, "\xff\xff": sumsToZero} {
			tc.send(0, port.Access, uplinkGPDU(ran4, sent))
			if got := packetOf(tc.takeOneFrame(port.Core))[checksumAt:][:2]; string(got) != want {
				t.Errorf("the checksum is % x, want % x", got, want)
			}
		}
	}
}

func TestAHeartbeatShowsThatAnAnnouncementWasLost(t *testing.T) {
	tc := newTestCluster(t, withServices)
	tc.nodes[1].balancer.AppendAnnouncement(nil, balancer.Connection{})
	tc.advanceHeartbeats(1)
	if from, _, lost := tc.nodes[0].balancer.TakeLoss(tc.nodes[0].now() + time.Second); !lost || from != 1 {
		t.Errorf("lost: %v, from node %d", lost, from)
	}
}

func TestTheNodesOwnICMPErrorReachesTheBackEnd(t *testing.T) {
	tc := newTestCluster(t, withServices)
	tc.addAPISession(1)
	tc.expectUplink(datagram{from: ue4, to: service4}.bytes(), datagram{from: ue4, to: server4})
	reply := datagram{from: server4, to: ue4, ttl: 1, transport: &layers.UDP{SrcPort: 5000, DstPort: 4000}}.bytes()
	tc.send(0, port.Core, reply)
	got, want := packetOf(tc.takeOneFrame(port.Core)), icmp("198.18.20.12", server4, 11<<8, 0, 0, reply).bytes()
	if !bytes.Equal(got, want) {
		t.Errorf("got % x\nwant % x", got, want)
	}
}

// Translating any packet to another address and back must restore its flow.
func FuzzTranslate(f *testing.F) {
	for _, a := range [][2]string{{ue4, service4}, {ue6, service6}} {
		for _, transport := range transports(ip(a[0]).Is4()) {
			packet := datagram{from: a[0], to: a[1], transport: transport[0], payload: hello}.bytes()
			f.Add(packet)
			f.Add(icmp(a[1], a[0], 3<<8, 1<<8, 0, packet).bytes())
		}
	}
	tc := newTestCluster(f, withServices)
	tc.addAPISession(1)
	f.Fuzz(func(t *testing.T, packet []byte) {
		if len(packet) > 0 && len(packet) < 1400 { // nor may it make a node panic, from either side
			tc.send(0, port.Access, uplinkGPDU(ran4, packet))
			tc.send(0, port.Core, packet)
			tc.sent = [port.MaxLinks][][]byte{}
		}
		var parsed inet.IP
		packet = slices.Clone(packet)
		if !parsed.Parse(packet) {
			return
		}
		before, _, _ := parsed.Flow(packet)
		old, other := parsed.Destination, inet.AddrFrom(netip.MustParseAddr([]string{"192.0.2.77", "2001:db8::77"}[parsed.Family]))
		if bytes.Contains(packet, other.Netip().AsSlice()) {
			return
		}
		parsed.Translate(packet, old, other)
		if !parsed.Parse(packet) || parsed.Destination != other {
			t.Fatalf("it became % x", packet)
		}
		parsed.Translate(packet, other, old)
		if after, _, _ := parsed.Flow(packet); after != before {
			t.Fatalf("%v became %v", before, after)
		}
	})
}
