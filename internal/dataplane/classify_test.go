package dataplane

import (
	"bytes"
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/internal/testbed/testseed"
)

const (
	access, core, control = session.Interface_INTERFACE_ACCESS, session.Interface_INTERFACE_CORE, session.Interface_INTERFACE_CP_FUNCTION

	smf4, otherRAN = "198.19.0.2", "198.18.1.3"
	firstURR       = 2 // the account number of a session's first URR
)

func addressBytes(addresses ...string) (all [][]byte) {
	for _, a := range addresses {
		all = append(all, ip(a).AsSlice())
	}
	return all
}

func filters(descriptions ...string) (all []*session.Filter) {
	for _, description := range descriptions {
		all = append(all, &session.Filter{Description: description})
	}
	return all
}

// open5GSSession returns a default PFCP session as the SMF of Open5GS makes it, with some changes.
func open5GSSession(change ...func(*session.Session)) *session.Session {
	one := []uint32{1}
	s := &session.Session{
		Pfcp: &session.PFCPState{Association: 3, Seid: 4},
		Pdrs: []*session.PDR{
			{Id: 1, Precedence: 65535, Source: core, Ue: addressBytes(ue4, ue6), FarId: 1, QerIds: one, UrrIds: one},
			{Id: 2, Precedence: 65535, Source: access, Teid: uplinkTEID, Qfis: 1 << 1, FarId: 2, QerIds: one, UrrIds: one},
			{Id: 3, Precedence: 255, Source: control, Teid: uplinkTEID + 1, FarId: 1},
			{
				Id:         4,
				Precedence: 255,
				Source:     access,
				Teid:       uplinkTEID,
				FarId:      3,
				Filters:    filters("permit out 58 from ff02::2/128 to assigned"),
			},
		},
		Fars: []*session.FAR{
			{Id: 1, Destination: access, Peer: addressBytes(ran4)[0], Teid: downlinkTEID},
			{Id: 2, Destination: core},
			{Id: 3, Destination: control, Peer: addressBytes(smf4)[0], Teid: 11},
		},
		Qers: []*session.QER{{Id: 1, Qfi: 1, MaxUplinkKbps: 1 << 30, MaxDownlinkKbps: 1 << 30}},
		Urrs: []*session.URR{{Id: 1, Account: firstURR}},
	}
	for _, c := range change {
		c(s)
	}
	return s
}

func TestTheUsualSessionsPacketsNeedNoProgram(t *testing.T) {
	free5GC := func(s *session.Session) {
		s.Pdrs = s.Pdrs[:2]
		s.Qers = append(s.Qers, &session.QER{Id: 2, Qfi: 1, MaxUplinkKbps: 1 << 20, MaxDownlinkKbps: 1 << 31})
		s.Urrs = append(s.Urrs, &session.URR{Id: 2, Account: firstURR + 1, BeforePolicing: true})
		for _, d := range s.Pdrs {
			d.Ue, d.Qfis, d.Filters = addressBytes(ue4), 0, filters("permit out ip from 0.0.0.0/0 to assigned")
			d.QerIds, d.UrrIds = []uint32{1, 2}, []uint32{1, 2}
		}
	}
	for _, rules := range []*session.Session{open5GSSession(), open5GSSession(free5GC)} {
		tc := newTestCluster(t)
		tc.install(0, rules)
		tc.nodes[0].tables.Program(0).Rules = nil // so the program would drop any packet
		down, up := datagram{from: server4, to: ue4}, datagram{from: ue4, to: server4}
		tc.send(0, port.Core, down.bytes())
		tc.expectTunnels(tunnelMessage{ran4, 255, downlinkTEID, "85010001", string(down.forwarded())})
		tc.send(1, port.Access, gpduWithQFI(uplinkTEID, 1, up.bytes()))
		if frame := tc.takeOneFrame(port.Core); !bytes.Equal(packetOf(frame), up.forwarded()) {
			t.Errorf("uplink: %v", frame)
		}
	}
}

func TestProgramsDoNotAllocate(t *testing.T) {
	tc := newTestCluster(t)
	tc.install(0, open5GSSession())
	n := tc.nodes[0]
	n.devices[port.Core].Wire = func([]port.Packet) {}
	frame := tc.frameIP(0, port.Access, gpduWithQFI(uplinkTEID, 1, datagram{from: ue6, to: server6}.bytes()))
	allocations := testing.AllocsPerRun(100, func() {
		n.devices[port.Access].Deliver(0, frame)
		n.worker.Poll()
	})
	if forwarded := tc.counters().Forwarded[session.Uplink][0]; allocations != 0 || forwarded != 101 {
		t.Errorf("%v allocations a packet, and %d forwarded", allocations, forwarded)
	}
}

func TestRouterSolicitationsGoToTheSMFAndBack(t *testing.T) {
	tc := newTestCluster(t)
	tc.install(1, open5GSSession())
	icmp := func(from, to string, kind uint8) []byte {
		return datagram{
			from:      from,
			to:        to,
			ttl:       255,
			transport: &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(kind, 0)},
			payload:   make([]byte, 12),
		}.bytes()
	}
	solicitation, advertisement := icmp("fe80::5", "ff02::2", 133), icmp("fe80::1", "fe80::5", 134)
	tc.send(0, port.Access, gpduWithQFI(uplinkTEID, 1, solicitation))
	tc.expectTunnels(tunnelMessage{smf4, 255, 11, "", string(solicitation)})
	tc.send(2, port.Access, gpduWithQFI(uplinkTEID+1, 0, advertisement))
	tc.expectTunnels(tunnelMessage{ran4, 255, downlinkTEID, "", string(advertisement)})

	// Other packets must come from the UE, though the uplink rule names no address.
	tc.send(0, port.Access, gpduWithQFI(uplinkTEID, 1, icmp("fe80::5", server6, 128)))
	tc.send(0, port.Access, gpduWithQFI(uplinkTEID, 1, datagram{from: "100.64.0.6", to: server4}.bytes()))
	tc.send(0, port.Access, gpduWithQFI(uplinkTEID, 2, datagram{from: ue4, to: server4}.bytes()))
	tc.expectDrops(map[link.Drop]uint64{link.DropSpoofed: 2, link.DropNoRule: 1})
	if usage := tc.takeUsage(1); usage != tc.takeUsage(0) {
		t.Errorf("signalling was counted: %v", usage)
	}
}

// Random sessions get random packets. A literal reading of the rules says where each must go and be counted.
func TestRulesAgreeWithALiteralReading(t *testing.T) {
	random := testseed.Rand(t)
	type probe struct {
		v6, tcp    bool
		remotePort uint16
	}
	conditions := []struct {
		text  string
		holds func(probe) bool
	}{
		{"", func(probe) bool { return true }},
		{"permit out ip from any to assigned", func(probe) bool { return true }},
		{"permit out ip from 0.0.0.0/0 to any", func(p probe) bool { return !p.v6 }},
		{"permit out ip from 2001:db8:2::/64 to assigned", func(p probe) bool { return p.v6 }},
		{"permit out ip from 203.0.114.0/24 to assigned", func(probe) bool { return false }},
		{"permit out 6 from any to assigned", func(p probe) bool { return p.tcp }},
		{
			"permit out udp from any 81,83-84 to assigned 5000",
			func(p probe) bool { return !p.tcp && p.remotePort != 80 && p.remotePort != 82 },
		},
		{"permit in ip from assigned to 203.0.113.2 80-81", func(p probe) bool { return !p.v6 && p.remotePort <= 81 }},
	}
	tc := newTestCluster(t)
	for range 300 {
		s := &session.Session{
			Pfcp: &session.PFCPState{},
			Urrs: []*session.URR{{Id: 0, Account: firstURR}, {Id: 1, Account: firstURR + 1}},
		}
		holds := map[uint32]func(probe) bool{}
		for id := range uint32(2 + random.IntN(4)) {
			d := &session.PDR{
				Id:         id,
				Precedence: random.Uint32N(3),
				Source:     core,
				Ue:         addressBytes(ue4, ue6),
				FarId:      id,
				QerIds:     []uint32{id},
			}
			far := &session.FAR{Id: id, Destination: access, Peer: addressBytes(ran4)[0], Teid: 100 + id}
			if id%2 == 1 {
				d.Source, d.Teid, far = access, uplinkTEID, &session.FAR{Id: id, Destination: core}
			}
			if id > 1 && random.IntN(2) == 0 {
				d.Ue = nil // as in a dedicated flow
			}
			if random.IntN(6) == 0 {
				far.Action = session.FAR_ACTION_DROP
			}
			condition := conditions[random.IntN(len(conditions))]
			d.Filters, holds[id], d.UrrIds = filters(condition.text), condition.holds, []uint32{0, 1}[random.IntN(3):]
			s.Pdrs, s.Fars = append(s.Pdrs, d), append(s.Fars, far)
			s.Qers = append(s.Qers, &session.QER{Id: id, UplinkClosed: random.IntN(8) == 0, MaxUplinkKbps: random.Uint64N(2) << 35})
		}
		tc.install(1, s)
		ordered := slices.SortedStableFunc(
			slices.Values(s.Pdrs),
			func(a, b *session.PDR) int { return cmp.Compare(a.Precedence, b.Precedence) },
		)

		var want [session.Accounts][session.CountersPerAccount]uint64
		for range 20 {
			p, up := probe{random.IntN(2) == 0, random.IntN(2) == 0, 80 + uint16(random.IntN(5))}, random.IntN(2) == 0
			packet := probePacket(random, p.v6, p.tcp, up, p.remotePort)
			var wantOut []uint32
			i := slices.IndexFunc(ordered, func(d *session.PDR) bool { return (d.Source == access) == up && holds[d.Id](p) })
			if i >= 0 {
				if d := ordered[i]; s.Fars[d.Id].Action == session.FAR_ACTION_FORWARD && (!up || !s.Qers[d.Id].UplinkClosed) {
					wantOut = []uint32{s.Fars[d.Id].Teid}
					for _, id := range append(slices.Clone(d.UrrIds), 1<<32-firstURR) {
						counters := want[firstURR+id][2*(d.Id%2):]
						counters[0], counters[1] = counters[0]+1, counters[1]+uint64(len(packet))
					}
				}
			}
			if up {
				tc.send(random.IntN(3), port.Access, uplinkGPDU(ran4, packet))
			} else {
				tc.send(random.IntN(3), port.Core, packet)
			}
			gotOut := make([]uint32, len(tc.takeFrames(port.Core)))
			for _, out := range tc.takeTunnelMessages() {
				gotOut = append(gotOut, out.teid)
			}
			if !slices.Equal(gotOut, wantOut) {
				t.Fatalf("%+v, up %v, left by %v, want %v, in %v", p, up, gotOut, wantOut, s)
			}
		}
		if got := tc.takeUsage(1); got != want {
			t.Fatalf("usage %v, want %v, in %v", got[:4], want[:4], s)
		}
	}
}

// probePacket builds a packet of random size between the UE's port 5000 and the server.
func probePacket(random *rand.Rand, v6, tcp, up bool, remotePort uint16) []byte {
	d, ports := datagram{from: server4, to: ue4, payload: make([]byte, random.IntN(100))}, [2]uint16{remotePort, 5000}
	if v6 {
		d.from, d.to = server6, ue6
	}
	if up {
		d.from, d.to, ports = d.to, d.from, [2]uint16{ports[1], ports[0]}
	}
	d.transport = &layers.UDP{SrcPort: layers.UDPPort(ports[0]), DstPort: layers.UDPPort(ports[1])}
	if tcp {
		d.transport = &layers.TCP{SrcPort: layers.TCPPort(ports[0]), DstPort: layers.TCPPort(ports[1])}
	}
	return d.bytes()
}

// sgwSession returns an SGW's session, which relays between the base station and a PGW's tunnel.
func sgwSession(pgw string, teid uint32) *session.Session {
	return &session.Session{
		Pfcp: &session.PFCPState{},
		Pdrs: []*session.PDR{{Id: 1, Source: core, Teid: 21, FarId: 1}, {Id: 2, Source: access, Teid: 22, FarId: 2}},
		Fars: []*session.FAR{
			{Id: 1, Destination: access, Peer: addressBytes(ran4)[0], Teid: downlinkTEID},
			{Id: 2, Destination: core, Peer: addressBytes(pgw)[0], Teid: teid},
		},
	}
}

func TestARelayPassesOnWhateverItsTunnelHolds(t *testing.T) {
	tc := newTestCluster(t)
	tc.install(1, sgwSession(otherRAN, 33))
	packet := datagram{from: ue4, to: server4, ttl: 1}.bytes()
	tc.send(0, port.Access, gpduWithQFI(22, 9, packet))
	tc.send(2, port.Access, gpduWithQFI(21, 0, []byte("not IP")))
	tc.send(2, port.Access, gtpuPacket(otherRAN, layers.GTPv1U{MessageType: 254, TEID: 21}, nil))
	tc.expectTunnels(
		tunnelMessage{otherRAN, 255, 33, "85011009", string(packet)},
		tunnelMessage{ran4, 255, downlinkTEID, "", "not IP"},
		tunnelMessage{ran4, 254, downlinkTEID, "", ""},
	)
	if usage := tc.takeUsage(1)[session.PassedAccount]; usage != [4]uint64{1, 6, 1, 28} {
		t.Errorf("usage %v", usage)
	}
}

func TestTheClusterCanBeBothGatewaysButCannotLoop(t *testing.T) {
	tc := newTestCluster(t)
	tc.installAs(1, 1, open5GSSession(func(s *session.Session) {
		s.Fars[0].Peer, s.Fars[0].Teid, s.Qers[0].Qfi = addressBytes(gateway4)[0], 21, 0
	}))
	tc.installAs(2, 2, sgwSession(gateway4, uplinkTEID))
	down, up := datagram{from: server4, to: ue4}, datagram{from: ue4, to: server4, payload: make([]byte, 1400)}
	tc.send(0, port.Core, down.bytes())
	tc.expectTunnels(tunnelMessage{ran4, 255, downlinkTEID, "", string(down.forwarded())})
	tc.send(0, port.Access, gpduWithQFI(22, 0, up.bytes()))
	if frame := tc.takeOneFrame(port.Core); !bytes.Equal(packetOf(frame), up.forwarded()) {
		t.Errorf("uplink: %v", frame)
	}

	tc.installAs(2, 2, sgwSession(gateway4, 22))
	tc.send(0, port.Access, gpduWithQFI(22, 0, up.bytes()))
	tc.expectTunnels()
	tc.expectDrops(map[link.Drop]uint64{link.DropHopLimit: 1})
}

func TestNetworkInstancesKeepTheSameAddressApart(t *testing.T) {
	const vlan = 100
	tc := newTestCluster(t, func(tc *testCluster) { tc.config.Instances = []uint16{vlan} })
	for _, n := range tc.nodes {
		n.worker.learnNeighbor(n.cluster.Load().coreNetif(vlan), inet.AddrFrom(linkAddress(port.Core, 1, inet.V4)), routerMAC+1)
	}
	tc.installAs(1, 1, open5GSSession())
	tc.installAs(2, 2, open5GSSession(func(s *session.Session) {
		s.Pdrs = s.Pdrs[:2]
		s.Pdrs[0].Instance, s.Pdrs[1].Teid, s.Fars[0].Teid, s.Fars[1].Instance = vlan, 70, 90, vlan
	}))
	down, up := datagram{from: server4, to: ue4}, datagram{from: ue4, to: server4}
	tc.send(0, port.Core, down.bytes())
	tc.nodes[0].devices[port.Core].Deliver(
		0,
		instanceFrame(vlan, layers.EthernetTypeIPv4, down.bytes()),
		instanceFrame(vlan+1, layers.EthernetTypeIPv4, down.bytes()),
	)
	tc.pollUntilIdle()
	tc.expectTunnels(
		tunnelMessage{ran4, 255, downlinkTEID, "85010001", string(down.forwarded())},
		tunnelMessage{ran4, 255, 90, "85010001", string(down.forwarded())},
	)
	tc.expectDrops(map[link.Drop]uint64{link.DropNotForUs: 1})

	tc.sent[port.Core] = nil
	tc.send(0, port.Access, gpduWithQFI(70, 1, up.bytes()))
	frame := tc.takeOneFrame(port.Core)
	if tag, _ := frame.Layer(layers.LayerTypeDot1Q).(*layers.Dot1Q); tag == nil || tag.VLANIdentifier != vlan ||
		inet.MACFrom(frame.Data()) != routerMAC+1 {
		t.Errorf("uplink: %v", frame)
	}

	var question [64]byte
	own, router := inet.AddrFrom(linkAddress(port.Core, 11, inet.V4)), inet.AddrFrom(linkAddress(port.Core, 1, inet.V4))
	inet.Discovery{Question: true, Target: own, Asker: router, MAC: routerMAC + 1}.Put(question[:])
	tc.nodes[0].devices[port.Core].Deliver(0, instanceFrame(vlan, layers.EthernetTypeARP, question[:]))
	tc.pollUntilIdle()
	if answer := tc.takeOneFrame(port.Core); answer.Layer(layers.LayerTypeDot1Q) == nil || answer.Layer(layers.LayerTypeARP) == nil {
		t.Errorf("the answer to ARP: %v", answer)
	}
}
