package dataplane

import (
	"bytes"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

var (
	hello     = []byte("hello")
	families  = [][2]string{{ue4, server4}, {ue6, server6}}
	container = []layers.GTPExtensionHeader{{Type: 0x85, Content: []byte{0x10, 9}}}
)

func withVLAN(r *testCluster) {
	r.adjustLinks = func(links *[port.MaxLinks]LinkConfig) {
		links[port.Access].VLAN, links[port.Core].VLAN, links[port.Interconnect].VLAN = 10, 20, 30
	}
}

func TestBothWaysFromEveryNode(t *testing.T) {
	for _, adjust := range []func(*testCluster){func(*testCluster) {}, withVLAN} {
		r := newTestCluster(t, adjust)
		for _, ran := range []string{ran4, ran6} {
			for _, qfi := range []uint32{0, 9} {
				r.addAPISession(1, func(s *api.Session) { s.Ran, s.Qfi = ran, qfi })
				for ingress := range 3 {
					for _, ends := range families {
						down, up := datagram{
							from:    ends[1],
							to:      ends[0],
							payload: hello,
						}, datagram{
							from:    ends[0],
							to:      ends[1],
							payload: hello,
						}
						r.send(ingress, port.Core, down.bytes())
						frame := r.takeOneFrame(port.Access)
						header := r.checkTunnel(frame, ran)
						marks := map[uint32][]layers.GTPExtensionHeader{9: {{Type: 0x85, Content: []byte{0, 9}}}}[qfi]
						sameMark := func(a, b layers.GTPExtensionHeader) bool {
							return a.Type == b.Type && bytes.Equal(a.Content, b.Content)
						}
						if header.TEID != downlinkTEID || !bytes.Equal(header.Payload, down.forwarded()) ||
							!slices.EqualFunc(header.GTPExtensionHeaders, marks, sameMark) {
							t.Fatalf("downlink: %v", frame)
						}
						if tag, _ := frame.Layer(layers.LayerTypeDot1Q).(*layers.Dot1Q); (tag != nil && tag.VLANIdentifier == 10) != (r.nodes[0].netifs[0].config.VLAN != 0) {
							t.Fatalf("wrong VLAN: %v", frame)
						}
						r.send(ingress, port.Access, uplinkGPDU(ran, up.bytes()))
						if frame := r.takeOneFrame(port.Core); !bytes.Equal(packetOf(frame), up.forwarded()) {
							t.Fatalf("uplink: %v", frame)
						}
					}
				}
			}
		}
		if got := r.counters().Forwarded; got != [2][3]uint64{{8, 16, 0}, {8, 16, 0}} {
			t.Errorf("packets by hops: %v", got)
		}
		if usage := r.takeUsage(1)[session.PassedAccount]; usage != [4]uint64{24, 12 * (33 + 53), 24, 12 * (33 + 53)} {
			t.Errorf("usage: %+v", usage)
		}
	}
}

func TestOptionalFieldsExtensionsAndPadding(t *testing.T) {
	r := newTestCluster(t)
	r.addAPISession(1)
	up := datagram{from: ue4, to: server4, payload: hello}
	for _, header := range []layers.GTPv1U{
		{SequenceNumberFlag: true, SequenceNumber: 5},
		{NPDUFlag: true},
		{GTPExtensionHeaders: container},
		{GTPExtensionHeaders: append([]layers.GTPExtensionHeader{{Type: 0xc0, Content: []byte{1, 2}}, {Type: 0x40, Content: []byte{8, 104}}}, container...)},
	} {
		header.MessageType, header.TEID = 255, uplinkTEID
		r.send(0, port.Access, gtpuPacket(ran4, header, append(up.bytes(), 0, 0, 0)))
		if frame := r.takeOneFrame(port.Core); !bytes.Equal(frame.Data()[inet.EthernetSize:], up.forwarded()) {
			t.Errorf("%+v gave %v", header, frame)
		}
	}
}

func corrupt(packet []byte, at int) []byte {
	packet[at] ^= 1
	return packet
}

func TestEveryDropIsCounted(t *testing.T) {
	up := func(from, to string) []byte {
		return uplinkGPDU(ran4, datagram{from: from, to: to, payload: hello}.bytes())
	}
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
			Version: 4, TTL: 9, SrcIP: ip(ue4).AsSlice(), DstIP: ip(server4).AsSlice(), Options: []layers.IPv4Option{{OptionType: 131, OptionLength: 7, OptionData: []byte{4, 198, 19, 0, 11}}},
		})), link.DropMartian},
		"to multicast":             {port.Access, up(ue4, "224.0.0.1"), link.DropMartian},
		"to loopback":              {port.Access, up(ue4, "127.0.0.1"), link.DropMartian},
		"from loopback":            {port.Core, datagram{from: "127.0.0.1", to: ue4}.bytes(), link.DropMartian},
		"not IP in the tunnel":     {port.Access, uplinkGPDU(ran4, []byte("no IP packet, only some text")), link.DropMalformed},
		"truncated in the tunnel":  {port.Access, uplinkGPDU(ran4, datagram{from: ue4, to: server4, payload: hello}.bytes()[:30]), link.DropMalformed},
		"bad outer UDP checksum":   {port.Access, corrupt(up(ue4, server4), 66), link.DropBadChecksum},
		"bad IP checksum":          {port.Core, corrupt(datagram{from: server4, to: ue4}.bytes(), 4), link.DropMalformed},
		"unknown subscriber":       {port.Core, datagram{from: server4, to: "100.64.9.9"}.bytes(), link.DropUnknownSession},
		"another port":             {port.Access, datagram{from: ran4, to: gateway4}.bytes(), link.DropNotForUs},
		"not tunnelled":            {port.Access, datagram{from: ran4, to: ue4}.bytes(), link.DropNotForUs},
		"an End Marker":            {port.Access, gtpuPacket(ran4, layers.GTPv1U{MessageType: 254, TEID: uplinkTEID}, nil), link.DropUnsupported},
		"a stranger's frame":       {port.Interconnect, datagram{from: "198.18.30.99", to: "198.18.30.11", transport: &layers.UDP{DstPort: 7420}, payload: []byte{0x10, 1, 0, 1, 0, 0, 0, 1}}.bytes(), link.DropForeignFrame},
		"another cluster's frame":  {port.Interconnect, datagram{from: "198.18.30.12", to: "198.18.30.11", transport: &layers.UDP{DstPort: 7420}, payload: []byte{0x10, 1, 0, 1, 0, 0, 0, 2}}.bytes(), link.DropForeignFrame},
		"a member's frame, access": {port.Access, datagram{from: "198.18.30.12", to: "198.18.10.11", transport: &layers.UDP{DstPort: 7420}, payload: []byte{0x10, 1, 0, 1, 0, 0, 0, 1}}.bytes(), link.DropNotForUs},
		"a member's frame, core":   {port.Core, datagram{from: "198.18.30.12", to: "198.18.20.11", transport: &layers.UDP{DstPort: 7420}, payload: []byte{0x10, 1, 0, 1, 0, 0, 0, 1}}.bytes(), link.DropNotForUs},
		"an ICMP error's last hop": {port.Core, datagram{from: server4, to: ue4, ttl: 1, transport: &layers.ICMPv4{TypeCode: 3 << 8}}.bytes(), link.DropTTL},
	} {
		t.Run(name, func(t *testing.T) {
			r := newTestCluster(t)
			r.addAPISession(1)
			before := r.drops()
			r.send(0, c.link, c.packet)
			before[c.reason]++
			if got := r.drops(); !maps.Equal(got, before) || len(r.takeFrames(port.Access))+len(r.takeFrames(port.Core)) > 0 {
				t.Errorf("drops %v, want %v, and no frame", got, before)
			}
		})
	}
}

func TestFlowKeys(t *testing.T) {
	r := newTestCluster(t, func(r *testCluster) { r.config.FlowKeys = true })
	r.addAPISession(2, func(s *api.Session) {
		s.Flows = []string{"udp/" + server4 + ":4000/5000", "udp/[" + server6 + "]:4000/5000"}
	})
	for _, ends := range families {
		r.send(0, port.Core, datagram{from: ends[1], to: ends[0]}.bytes())
		r.checkTunnel(r.takeOneFrame(port.Access), ran4)
		r.send(0, port.Core, datagram{from: ends[1], to: ends[0], transport: &layers.UDP{SrcPort: 4000, DstPort: 5001}}.bytes())
	}
	hidden := make([]byte, 64) // a first fragment whose ports lie behind destination options
	inet.PutIP(hidden, inet.AddrFrom(ip(server6)), inet.AddrFrom(ip(ue6)), 44, 0)
	hidden[40], hidden[43], hidden[48] = 60, 1, inet.ProtocolUDP
	r.send(0, port.Core, hidden)
	if frames := r.takeFrames(port.Access); len(frames) > 0 || r.drops()[link.DropUnknownSession] != 3 {
		t.Fatalf("unlisted flows: %v, drops %v", frames, r.drops())
	}
	r.send(0, port.Core, datagram{from: server4, to: ue4, transport: &layers.ICMPv4{}}.bytes())
	r.checkTunnel(r.takeOneFrame(port.Access), ran4)
}

func TestPolicer(t *testing.T) {
	for _, hasCompany := range []bool{false, true} {
		r := newTestCluster(t)
		r.nodes[0].worker.sharedMeters = hasCompany
		// One of these packets takes 8 s at this rate.
		r.addAPISession(0, func(s *api.Session) { s.MaxDownlinkKbps = 1 })
		packet := datagram{from: server4, to: ue4, payload: make([]byte, 972)}.bytes()
		for _, step := range []struct {
			wait   time.Duration
			passes int
		}{{0, 1}, {4 * time.Second, 0}, {4 * time.Second, 1}} {
			r.nodes[0].epoch = r.nodes[0].epoch.Add(-step.wait)
			r.send(0, port.Core, packet)
			r.send(0, port.Core, packet)
			if got := len(r.takeFrames(port.Access)); got != step.passes {
				t.Fatalf("after %v more, %d passed", step.wait, got)
			}
		}
		if usage := r.takeUsage(0)[session.PassedAccount]; r.drops()[link.DropPoliced] != 4 || usage[session.DownBytes] != 2000 {
			t.Errorf("drops %v, usage %v", r.drops(), usage)
		}
	}
}

func TestMSSIsClampedBothWays(t *testing.T) {
	r := newTestCluster(t)
	r.addAPISession(1, func(s *api.Session) { s.Qfi = 1 })
	syn := func(from, to string, mss int) datagram {
		option := layers.TCPOption{OptionType: layers.TCPOptionKindMSS, OptionData: []byte{byte(mss >> 8), byte(mss)}}
		return datagram{from: from, to: to, transport: &layers.TCP{SYN: true, Options: []layers.TCPOption{option}}}
	}
	for i, ends := range families {
		fits := 1500 - 44 - 40 - 20*i
		r.send(0, port.Core, syn(ends[1], ends[0], 1460).bytes())
		if got := r.checkTunnel(r.takeOneFrame(port.Access), ran4).Payload; !bytes.Equal(got, syn(ends[1], ends[0], fits).forwarded()) {
			t.Errorf("downlink SYN: % x", got)
		}
		r.send(0, port.Access, uplinkGPDU(ran4, syn(ends[0], ends[1], 1460).bytes()))
		if got := packetOf(r.takeOneFrame(port.Core)); !bytes.Equal(got, syn(ends[0], ends[1], fits).forwarded()) {
			t.Errorf("uplink SYN: % x", got)
		}
	}
}

func TestStragglersFollowAMovedSession(t *testing.T) {
	r := newTestCluster(t)
	r.addAPISession(2)
	r.addAPISession(1) // the GPT still says 1
	now := time.Now()
	r.nodes[1].tables.PassOn(1, 2, now)
	down := datagram{from: server4, to: ue4}.bytes()
	r.send(0, port.Core, down)
	r.checkTunnel(r.takeOneFrame(port.Access), ran4)
	if got := r.counters().Forwarded[0]; got != [3]uint64{0, 0, 1} {
		t.Errorf("packets by hops: %v", got)
	}

	r.nodes[2].tables.PassOn(1, 1, now) // each now points to the other
	r.send(0, port.Core, down)
	r.nodes[1].tables.Expire(now.Add(time.Minute))
	r.send(0, port.Core, down)
	if drops := r.drops(); len(r.takeFrames(port.Access)) > 0 || drops[link.DropHopLimit] != 1 || drops[link.DropUnknownSession] != 1 {
		t.Errorf("drops: %v", drops)
	}
}

func TestForwardingAllocatesNothing(t *testing.T) {
	r := newTestCluster(t)
	r.addAPISession(1)
	for _, n := range r.nodes {
		n.devices[port.Access].Wire, n.devices[port.Core].Wire = func([]port.Packet) {}, func([]port.Packet) {}
	}
	crossing := make([][]byte, 1)
	r.nodes[0].devices[port.Interconnect].Wire = func(frames []port.Packet) {
		for _, frame := range frames {
			crossing[0] = frame.Bytes()
			r.nodes[1].devices[port.Interconnect].Deliver(0, crossing...)
		}
	}
	var frames [2][][]byte
	for _, ends := range families {
		frames[port.Core] = append(
			frames[port.Core],
			r.frameIP(0, port.Core, datagram{from: ends[1], to: ends[0], payload: make([]byte, 1452)}.bytes()),
		)
		frames[port.Access] = append(
			frames[port.Access],
			r.frameIP(0, port.Access, uplinkGPDU(ran4, datagram{from: ends[0], to: ends[1]}.bytes())),
		)
	}
	allocations := testing.AllocsPerRun(100, func() {
		r.nodes[0].devices[port.Access].Deliver(0, frames[port.Access]...)
		r.nodes[0].devices[port.Core].Deliver(0, frames[port.Core]...)
		r.pollUntilIdle()
	})
	if forwarded := r.counters().Forwarded; allocations != 0 || forwarded[0][1] != 202 || forwarded[1][1] != 202 {
		t.Fatalf("%v allocations for %v packets", allocations, forwarded)
	}
}

// The plain path and the general one must do the same to any frame, and neither
// may panic or keep a buffer.
func FuzzPlainPathEqualsGeneral(f *testing.F) {
	const backend = "192.0.2.9"
	var rigs [2]*testCluster
	for i := range rigs {
		rigs[i] = newTestCluster(f, func(r *testCluster) { r.addService(service4, backend) })
		rigs[i].buildServiceTables()
		rigs[i].addAPISession(1, func(s *api.Session) { s.Qfi = 9 })
		for _, n := range rigs[i].nodes {
			n.worker.forceSlowPath = i == 1
		}
	}
	r := rigs[0]
	for range 2 { // the second packets find their connection known
		reply := datagram{from: backend, to: ue4, transport: &layers.UDP{SrcPort: 5000, DstPort: 4000}, payload: hello}
		f.Add(
			uint8(1),
			uint8(port.Access),
			true,
			r.frameIP(1, port.Access, uplinkGPDU(ran4, datagram{from: ue4, to: service4, payload: hello}.bytes())),
		)
		f.Add(uint8(1), uint8(port.Core), true, r.frameIP(1, port.Core, reply.bytes()))
	}
	for _, ends := range families {
		for _, transport := range []gopacket.SerializableLayer{nil, &layers.TCP{SYN: true}, &layers.ICMPv4{TypeCode: 8 << 8}} {
			up, down := datagram{
				from:      ends[0],
				to:        ends[1],
				transport: transport,
				payload:   hello,
			}, datagram{
				from:      ends[1],
				to:        ends[0],
				transport: transport,
				payload:   hello,
			}
			for node := range 2 {
				f.Add(uint8(node), uint8(port.Core), false, r.frameIP(node, port.Core, down.bytes()))
				f.Add(uint8(node), uint8(port.Access), true, r.frameIP(node, port.Access, uplinkGPDU(ran4, up.bytes())))
				f.Add(
					uint8(node),
					uint8(port.Access),
					false,
					r.frameIP(
						node,
						port.Access,
						gtpuPacket(ran6, layers.GTPv1U{MessageType: 255, TEID: uplinkTEID, GTPExtensionHeaders: container}, up.bytes()),
					),
				)
			}
			crossing := datagram{
				from:      "198.18.30.11",
				to:        "198.18.30.12",
				transport: &layers.UDP{DstPort: 7420},
				payload:   append([]byte{0x10, 0x40, 1, 0, 0, 0, 0, 1}, down.bytes()...),
			}
			f.Add(uint8(1), uint8(port.Interconnect), true, r.frameIP(1, port.Interconnect, crossing.bytes()))
		}
	}
	f.Fuzz(func(t *testing.T, node, link uint8, seal bool, frame []byte) {
		if frame = slices.Clone(frame); seal && len(frame) >= 70 { // or the checksums would stop nearly every mutation
			inet.SealIPv4(frame[14:34])
			clear(frame[40:42])
			inet.SealIPv4(frame[50:70])
		}
		for _, r := range rigs {
			r.sent = [port.MaxLinks][][]byte{}
			for _, n := range r.nodes {
				n.worker.icmpErrorLimits, n.worker.gtpuErrorLimit = [2]bucket{}, 0
				n.worker.signallingLimit = 0
			}
			r.nodes[node%3].devices[link%3].Deliver(0, frame)
			r.pollUntilIdle()
			for _, n := range r.nodes {
				if free := n.worker.queue.(interface{ Available() int }).Available(); free != port.PoolSize {
					t.Fatalf("%d buffers are free, of %d", free, port.PoolSize)
				}
			}
		}
		if a, b := rigs[0].counters(), rigs[1].counters(); a.Forwarded != b.Forwarded || a.Drops != b.Drops {
			t.Fatalf("counters differ:\n%+v\n%+v", a, b)
		}
		for id := range port.MaxLinks {
			// When to ask for a neighbour again goes by the real clock, and an announcement has a random number.
			byChance := func(frame []byte) bool {
				var header interconnect.Header
				return frame[13] == 0x06 || bytes.HasPrefix(frame, []byte{0x33, 0x33}) ||
					id == port.Interconnect && header.Parse(frame[42:]) == nil && header.Kind == interconnect.Announcement
			}
			a, b := slices.DeleteFunc(rigs[0].sent[id], byChance), slices.DeleteFunc(rigs[1].sent[id], byChance)
			if !slices.EqualFunc(a, b, bytes.Equal) {
				t.Fatalf("frames differ:\n%x\n%x", a, b)
			}
		}
	})
}

func TestANodeThatWakesDoesNotTrustItsTables(t *testing.T) {
	r := newTestCluster(t)
	r.addAPISession(0)
	for passes, pause := range []time.Duration{5 * r.config.Interval, wakeUpDelay} {
		r.nodes[0].epoch = r.nodes[0].epoch.Add(-pause)
		r.nodes[0].devices[port.Core].Deliver(0, r.frameIP(0, port.Core, datagram{from: server4, to: ue4}.bytes()))
		if r.nodes[0].worker.Poll(); len(r.takeTunnelMessages()) != passes {
			t.Errorf("after %v: drops %v", pause, r.drops())
		}
	}
}

func TestCountsOutgrowTheirWord(t *testing.T) {
	r := newTestCluster(t)
	r.addAPISession(0)
	const packets, bytes = 1<<26 + 1, 1<<36 + 1 // just over half of what fits
	for range 3 {
		r.nodes[0].tables.ledger.meter(session.Downlink, 0).count += packets*onePacket + bytes
		r.nodes[0].tables.ScanUsage(false, 0, nil)
	}
	r.send(0, port.Core, datagram{from: server4, to: ue4}.bytes())
	if usage := r.takeUsage(0)[session.PassedAccount]; usage != [4]uint64{3*packets + 1, 3*bytes + 28} {
		t.Errorf("%+v", usage)
	}
}
