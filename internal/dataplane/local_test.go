package dataplane

import (
	"bytes"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

func TestEchoIsAnsweredToItsPort(t *testing.T) {
	r := newTestCluster(t)
	for _, ran := range []string{ran4, ran6} {
		r.send(2, port.Access, gtpuPacket(ran, layers.GTPv1U{MessageType: 1, SequenceNumberFlag: true, SequenceNumber: 77}, []byte{14, 3}))
		frame := r.takeOneFrame(port.Access)
		header := r.checkTunnel(frame, ran)
		if header.MessageType != 2 || header.SequenceNumber != 77 || !bytes.Equal(header.Payload, []byte{14, 0}) ||
			frame.TransportLayer().(*layers.UDP).DstPort != 3333 {
			t.Errorf("%v", frame)
		}
	}
}

func TestErrorIndication(t *testing.T) {
	r := newTestCluster(t)
	unknown := func(teid uint32) []byte {
		return gtpuPacket(ran4, layers.GTPv1U{MessageType: 255, TEID: teid}, datagram{from: ue4, to: server4}.bytes())
	}
	r.send(1, port.Access, unknown(0x01020304))
	if header := r.checkTunnel(
		r.takeOneFrame(port.Access),
		ran4,
	); header.MessageType != 26 ||
		!bytes.Equal(header.Payload, []byte{16, 1, 2, 3, 4, 133, 0, 4, 198, 18, 0, 1}) {
		t.Errorf("%+v", header)
	}
	if r.send(1, port.Access, unknown(0)); len(r.takeFrames(port.Access)) > 0 {
		t.Error("TEID 0 was answered")
	}

	flood := make([][]byte, port.MaxBurst)
	for i := range flood {
		flood[i] = r.frameIP(0, port.Access, unknown(5))
	}
	r.advanceHeartbeats(1)
	r.takeFrames(port.Access)
	r.nodes[0].devices[port.Access].Deliver(0, flood...)
	if r.pollUntilIdle(); len(r.takeFrames(port.Access)) != int(errorBurst/errorInterval) {
		t.Error("a burst of unknown TEIDs was not limited")
	}

	r.nodes[0].condition.Withdrawn = true
	r.advanceHeartbeats(1)
	r.takeFrames(port.Access)
	if r.send(0, port.Access, unknown(5)); len(r.takeFrames(port.Access)) > 0 {
		t.Error("a node that does not serve sent one")
	}
}

func TestUnknownExtensionIsRefusedWithTheKnownOnes(t *testing.T) {
	r := newTestCluster(t)
	r.send(
		0,
		port.Access,
		gtpuPacket(
			ran4,
			layers.GTPv1U{MessageType: 255, TEID: 1, GTPExtensionHeaders: []layers.GTPExtensionHeader{{Type: 0x83, Content: []byte{0, 0}}}},
			nil,
		),
	)
	if header := r.checkTunnel(r.takeOneFrame(port.Access), ran4); header.MessageType != 31 {
		t.Errorf("%+v", header)
	}
}

func icmp(from, to string, v4, v6 uint16, word uint32, payload []byte) datagram {
	if ip(from).Is4() {
		return datagram{
			from:      from,
			to:        to,
			transport: &layers.ICMPv4{TypeCode: layers.ICMPv4TypeCode(v4), Id: uint16(word >> 16), Seq: uint16(word)},
			payload:   payload,
		}
	}
	rest := append([]byte{byte(word >> 24), byte(word >> 16), byte(word >> 8), byte(word)}, payload...)
	return datagram{from: from, to: to, transport: &layers.ICMPv6{TypeCode: layers.ICMPv6TypeCode(v6)}, payload: rest}
}

func TestPing(t *testing.T) {
	r := newTestCluster(t)
	for _, c := range []struct {
		link     port.ID
		from, to string
	}{
		{port.Access, ran4, gateway4}, {port.Access, ran6, gateway6}, {port.Access, ran4, "198.18.10.11"}, {port.Core, server4, "198.18.20.11"},
		{port.Core, server6, "2001:db8:20::b"}, {port.Core, server4, gateway4}, {port.Interconnect, "198.18.30.99", "198.18.30.11"},
	} {
		r.send(0, c.link, icmp(c.from, c.to, 8<<8, 128<<8, 0x10002, hello).bytes())
		want := icmp(c.to, c.from, 0, 129<<8, 0x10002, hello)
		want.id = uint16(r.nodes[0].worker.ipID)
		if got := r.takeOneFrame(c.link); !bytes.Equal(packetOf(got), want.bytes()) {
			t.Errorf("ping to %s: %v", c.to, got)
		}
	}
}

func TestICMPErrors(t *testing.T) {
	r := newTestCluster(t, func(r *testCluster) {
		r.config.RefuseOversize = true
		r.adjustLinks = func(links *[port.MaxLinks]LinkConfig) { links[port.Core].MTU = 1400 }
	})
	r.addAPISession(1)
	for family, ends := range families {
		node, quoted := linkAddress(port.Core, 12, inet.Family(family)).String(), []int{548, 1232}[family]
		expect := func(name string, got []byte, want datagram, ttl uint8) {
			t.Helper()
			if want.ttl = ttl; !bytes.Equal(got, want.bytes()) {
				t.Errorf("%s from %s:\n got % x\nwant % x", name, ends[0], got, want.bytes())
			}
		}
		down, up := datagram{from: ends[1], to: ends[0], ttl: 1}.bytes(), datagram{from: ends[0], to: ends[1], ttl: 1}.bytes()
		r.send(0, port.Core, down)
		expect("downlink TTL", packetOf(r.takeOneFrame(port.Core)), icmp(node, ends[1], 11<<8, 3<<8, 0, down), 64)
		r.send(0, port.Access, uplinkGPDU(ran4, up))
		expect("uplink TTL", r.checkTunnel(r.takeOneFrame(port.Access), ran4).Payload, icmp(node, ends[0], 11<<8, 3<<8, 0, up), 63)

		down = datagram{from: ends[1], to: ends[0], dontFragment: true, payload: make([]byte, 1440)}.bytes()
		r.send(0, port.Core, down)
		expect("downlink size", packetOf(r.takeOneFrame(port.Core)), icmp(node, ends[1], 3<<8|4, 2<<8, 1464, down[:quoted]), 64)
		up = datagram{from: ends[0], to: ends[1], dontFragment: true, payload: make([]byte, 1400)}.bytes()
		r.send(0, port.Access, uplinkGPDU(ran4, up))
		expect("uplink size", r.checkTunnel(r.takeOneFrame(port.Access), ran4).Payload, icmp(node, ends[0], 3<<8|4, 2<<8, 1400, up[:quoted]), 63)
	}
	r.send(0, port.Access, uplinkGPDU(ran4, datagram{from: ue4, to: server4, payload: make([]byte, 1400)}.bytes()))
	if fragments := r.takeFrames(port.Core); len(fragments) != 2 || len(packetOf(fragments[0])) != 1396 {
		t.Errorf("an uplink packet that may be fragmented gave %v", fragments)
	}
}

func TestFullSizeDownlinkLeavesInFragments(t *testing.T) {
	for _, ran := range []string{ran4, ran6} {
		r := newTestCluster(t)
		r.addAPISession(1, func(s *api.Session) { s.Ran = ran })
		down := datagram{from: server4, to: ue4, dontFragment: true, payload: bytes.Repeat([]byte{7}, 1472)}
		r.send(0, port.Core, down.bytes())
		var joined []byte
		for _, frame := range r.takeFrames(port.Access) {
			fragment := frame.Layer(gopacket.LayerTypeFragment)
			if fragment == nil || len(packetOf(frame)) > 1500 {
				t.Fatalf("%v", frame)
			}
			joined = append(joined, fragment.LayerContents()...)
		}
		gateway := map[string]string{ran4: gateway4, ran6: gateway6}[ran]
		message := serialize(
			&layers.GTPv1U{Version: 1, ProtocolType: 1, MessageType: 255, TEID: downlinkTEID},
			gopacket.Payload(down.forwarded()),
		)
		if want := (datagram{from: gateway, to: ran, transport: &layers.UDP{SrcPort: 2152, DstPort: 2152}, payload: message}).bytes(); !bytes.HasSuffix(
			want,
			joined,
		) ||
			len(joined) != 1516 {
			t.Errorf("the fragments to %s make % x", ran, joined)
		}
	}
}

func TestFragmentsMeetWhereverTheyEnter(t *testing.T) {
	r := newTestCluster(t)
	r.addAPISession(1)
	up := datagram{from: ue4, to: server4, payload: bytes.Repeat([]byte{7}, 1472)}
	id := uint32(0)
	for _, ran := range []string{ran4, ran6} {
		for ingress := range 9 {
			for _, order := range [][2]int{{0, 1}, {1, 0}} {
				id++
				packet := uplinkGPDU(ran, up.bytes())
				if ran == ran4 {
					packet[5] = byte(id)
				}
				var fragments [][]byte
				for cutter := inet.NewFragmenter(packet, 1500, id); !cutter.Done(); {
					b := make([]byte, 1500)
					fragments = append(fragments, b[:cutter.Next(b)])
				}
				r.send(ingress/3, port.Access, fragments[order[0]])
				r.send(ingress%3, port.Access, fragments[order[1]])
				if got := packetOf(r.takeOneFrame(port.Core)); !bytes.Equal(got, up.forwarded()) {
					t.Fatalf("by nodes %d and %d, in order %v: % x", ingress/3, ingress%3, order, got)
				}
			}
		}
	}
	r.advanceHeartbeats(1)
	if c := r.counters(); c.Forwarded[1][2] != 0 || c.Drops[link.DropReassembly] != 0 {
		t.Errorf("by hops %v, drops %v", c.Forwarded[1], r.drops())
	}
}

// sendARP sends an ARP message from the router's MAC.
func (r *testCluster) sendARP(node int, id port.ID, operation uint16, sender, target string) {
	r.nodes[node].devices[id].Deliver(0, r.frame(node, id, layers.EthernetTypeARP, serialize(&layers.ARP{
		AddrType:  layers.LinkTypeEthernet,
		Protocol:  layers.EthernetTypeIPv4,
		Operation: operation,
		SourceHwAddress: hardwareAddr(
			routerMAC,
		),
		SourceProtAddress: ip(sender).AsSlice(),
		DstHwAddress:      make([]byte, 6),
		DstProtAddress:    ip(target).AsSlice(),
	})))
	r.pollUntilIdle()
}

// takeAdvertisedMACs returns who the ARP and advertisement frames on a link say has each address.
func (r *testCluster) takeAdvertisedMACs(id port.ID) map[string]inet.MAC {
	owners := map[string]inet.MAC{}
	for _, frame := range r.takeFrames(id) {
		if arp, is := frame.Layer(layers.LayerTypeARP).(*layers.ARP); is &&
			(arp.Operation == layers.ARPReply || bytes.Equal(arp.SourceProtAddress, arp.DstProtAddress)) {
			owners[net.IP(arp.SourceProtAddress).String()] = inet.MACFrom(arp.SourceHwAddress)
		}
		if na, is := frame.Layer(layers.LayerTypeICMPv6NeighborAdvertisement).(*layers.ICMPv6NeighborAdvertisement); is && na.Override() &&
			na.Router() {
			owners[na.TargetAddress.String()] = inet.MACFrom(na.Options[0].Data)
		}
	}
	return owners
}

func (r *testCluster) sendSolicitation(node int, target string) {
	solicitation := icmp("2001:db8:20::1", target, 0, 135<<8, 0, ip(target).AsSlice())
	solicitation.ttl = 255
	r.send(node, port.Core, solicitation.bytes())
}

func TestAddressesFollowTheLiveNode(t *testing.T) {
	r := newTestCluster(t, func(r *testCluster) { r.config.Holders[1] = []failover.Node{1, 2} })
	r.addAPISession(2)
	r.addAPISession(1)
	answers := func(node int) int {
		r.takeFrames(port.Core)
		r.sendARP(node, port.Core, layers.ARPRequest, "198.18.20.1", "198.18.20.12")
		r.sendSolicitation(node, "2001:db8:20::c")
		return len(r.takeAdvertisedMACs(port.Core))
	}
	if answers(1) != 2 || answers(2) != 0 {
		t.Fatal("only the owner should answer")
	}

	r.nodes[1].dead = true
	r.advanceHeartbeats(4)
	r.takeFrames(port.Access)
	r.advanceHeartbeats(2)
	for _, id := range []port.ID{port.Access, port.Core} {
		owners := r.takeAdvertisedMACs(id)
		for _, family := range []inet.Family{inet.V4, inet.V6} {
			if a := linkAddress(id, 12, family).String(); owners[a] != nodeMAC(2, id) {
				t.Errorf("%s is announced at %x", a, owners[a])
			}
		}
	}
	r.send(0, port.Core, datagram{from: server4, to: ue4}.bytes())
	if frame := r.takeOneFrame(port.Access); inet.MACFrom(frame.Data()[6:]) != nodeMAC(2, port.Access) || answers(2) != 2 {
		t.Errorf("the standby did not take over: %v", frame)
	}

	r.nodes[1].dead, r.nodes[1].condition.CaughtUp = false, false
	if r.advanceHeartbeats(3); answers(1) != 0 {
		t.Error("a node that is catching up claims its addresses")
	}
	r.nodes[1].condition.CaughtUp = true
	if r.advanceHeartbeats(3); r.takeAdvertisedMACs(port.Core)["198.18.20.12"] != nodeMAC(1, port.Core) || answers(2) != 0 {
		t.Error("the addresses did not go back")
	}
}

func TestANodeWithoutALinkOrAWorkerWithdraws(t *testing.T) {
	r := newTestCluster(t)
	r.nodes[1].devices[port.Core].Down.Store(true)
	r.nodes[2].workers = append(r.nodes[2].workers, newWorker(r.nodes[2].Forwarder, 1, true)) // which never runs
	r.advanceHeartbeats(3)
	if uses := r.nodes[0].Health().Uses; uses != 1 || r.nodes[1].Health().Trouble != linkIsDown[port.Core] ||
		r.nodes[2].Health().Trouble != workerHangs {
		t.Errorf("uses %b; troubles %q and %q", uses, r.nodes[1].Health().Trouble, r.nodes[2].Health().Trouble)
	}
}

func TestPacketsWaitForAnOnLinkNeighbour(t *testing.T) {
	const station = "198.18.10.77"
	r := newTestCluster(t)
	r.addAPISession(0, func(s *api.Session) { s.Ran = station })
	for range maxWaitingForEach + 3 {
		r.send(0, port.Core, datagram{from: server4, to: ue4}.bytes())
	}
	if question := r.takeFrames(port.Access)[0].Layer(layers.LayerTypeARP).(*layers.ARP); net.IP(question.DstProtAddress).String() != station {
		t.Fatalf("%+v", question)
	}
	r.sendARP(0, port.Access, layers.ARPReply, station, "198.18.10.11")
	r.send(0, port.Core, datagram{from: server4, to: ue4}.bytes())
	frames := r.takeFrames(port.Access)
	if r.checkTunnel(frames[0], station); len(frames) != maxWaitingForEach+1 || r.drops()[link.DropUnresolved] != 3 {
		t.Errorf("%d frames, drops %v", len(frames), r.drops())
	}
}

func TestSurvivorsAnnounceThemselvesWhenAPeerDies(t *testing.T) {
	r := newTestCluster(t, func(r *testCluster) { r.config.Interval, r.config.Timeout = 5*time.Millisecond, 25*time.Millisecond })
	for _, n := range r.nodes {
		n.liveness.announceAt = time.Hour
	}
	r.nodes[2].dead = true
	r.advanceHeartbeats(10)
	// Node 0 takes the dead node's addresses, and so has other reasons to announce.
	if !slices.ContainsFunc(r.sent[port.Core], func(frame []byte) bool {
		message, isARP := inet.ParseARP(frame[inet.EthernetSize:])
		return isARP && !message.Question && message.Target.Netip() == linkAddress(port.Core, 12, inet.V4) &&
			message.MAC == nodeMAC(1, port.Core)
	}) {
		t.Error("node 1 did not announce its address")
	}
}
