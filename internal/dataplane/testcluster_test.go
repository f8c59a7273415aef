package dataplane

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/mem"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// The tests make and read packets with gopacket, which shares no code with ours.

const (
	gateway4, gateway6 = "198.18.0.1", "2001:db8::1"
	ran4, ran6         = "198.18.1.2", "2001:db8:1::2"
	server4, server6   = "203.0.113.2", "2001:db8:2::2"
	ue4, ue6           = "100.64.0.5", "2001:db8:100:5::1"
	routerMAC          = inet.MAC(0x02_00_00_00_00_fe)
	uplinkTEID         = 7
	downlinkTEID       = 9
)

var hasher = keyhash.New([]byte("test"))

func ip(text string) netip.Addr { return netip.MustParseAddr(text) }

// testCluster is three nodes whose workers the test polls, on a clock that it moves.
// Node n handles slot n.
type testCluster struct {
	testing.TB
	nodes       []*testNode
	engine      gpt.Engine
	builder     gpt.Builder
	gpt         gpt.Table
	config      link.Cluster
	version     uint64
	adjustLinks func(*[port.MaxLinks]LinkConfig)
	sent        [port.MaxLinks][][]byte // since the last take; the interconnect's are delivered too
}

type testNode struct {
	*Forwarder
	worker    *Worker
	devices   [port.MaxLinks]*mem.Device
	condition failover.Condition
	dead      bool
}

func linkAddress(id port.ID, host int, family inet.Family) netip.Addr {
	if family == inet.V4 {
		return netip.AddrFrom4([4]byte{198, 18, byte(10 + 10*id), byte(host)})
	}
	return netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, 0, byte(0x10 + 0x10*id), 15: byte(host)})
}

func nodeMAC(node int, id port.ID) inet.MAC { return inet.MAC(0x02<<40 | int(id)<<8 | (node + 1)) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newTestCluster(t testing.TB, adjust ...func(*testCluster)) *testCluster {
	r := &testCluster{TB: t, engine: setsep.Engine{}, adjustLinks: func(*[port.MaxLinks]LinkConfig) {}}
	r.config = link.Cluster{
		Layout:    failover.Layout{Members: 0b111, Holders: [][]failover.Node{{0}, {1}, {2}}, Interval: time.Hour, Timeout: 3 * time.Hour},
		ID:        1,
		GTPU:      []netip.Addr{ip(gateway4), ip(gateway6)},
		Protected: []netip.Prefix{netip.MustParsePrefix("198.19.0.0/24")},
		Addresses: map[failover.Node][port.MaxLinks][]netip.Addr{},
		Buffering: link.Buffering{SessionPackets: 100, NodeBytes: 1 << 20, Timeout: 100 * time.Hour},
	}
	for _, change := range adjust {
		change(r)
	}
	r.builder, r.gpt = must(r.engine.Build(1, 2, nil)), must(r.engine.NewTable(1))
	for index := range 3 {
		r.addNode(index)
	}
	for index, n := range r.nodes {
		r.config.Self = failover.Node(index)
		n.Tell(link.SetCluster{Cluster: r.config})
	}
	r.advanceHeartbeats(10)
	for index := range r.nodes {
		for _, id := range []port.ID{port.Access, port.Core} {
			for _, family := range []inet.Family{inet.V4, inet.V6} {
				r.nodes[index].worker.learnNeighbor(r.nodes[index].netifs[id], inet.AddrFrom(linkAddress(id, 1, family)), routerMAC)
			}
		}
	}
	r.sent = [port.MaxLinks][][]byte{}
	return r
}

func (r *testCluster) addNode(index int) {
	n := &testNode{condition: failover.Condition{CaughtUp: true, Slots: failover.SlotSet{}.Not()}}
	var links [port.MaxLinks]LinkConfig
	var addresses [port.MaxLinks][]netip.Addr
	config, devices := port.Config{Queues: 1}, map[string]*mem.Device{}
	for id := range port.MaxLinks {
		links[id].MTU = 1600
		for _, family := range []inet.Family{inet.V4, inet.V6}[:2-id/port.Interconnect] {
			a := linkAddress(id, 11+index, family)
			addresses[id] = append(addresses[id], a)
			links[id].Addresses = append(links[id].Addresses, netip.PrefixFrom(a, 24+40*int(family)))
			if id != port.Interconnect {
				links[id].MTU, links[id].Gateways = 1500, append(links[id].Gateways, linkAddress(id, 1, family))
			}
		}
		n.devices[id] = &mem.Device{MAC: nodeMAC(index, id), Wire: func(frames []port.Packet) { r.transmit(n, id, frames) }}
		config.Devices, devices[port.LinkNames[id]] = append(
			config.Devices,
			port.Device{Name: port.LinkNames[id], MTU: 1600},
		), n.devices[id]
	}
	r.adjustLinks(&links)
	r.config.Addresses[failover.Node(index)] = addresses
	n.Forwarder = New(Config{
		Driver: must(mem.Open(config, devices)), Links: links[:], Workers: 1, Tables: must(NewTables(hasher, r.gpt)),
	}, link.Cluster{})
	n.worker, r.nodes = n.Worker(0), append(r.nodes, n)
	n.worker.ipID = 0
}

func (r *testCluster) transmit(from *testNode, id port.ID, frames []port.Packet) {
	for _, frame := range frames {
		r.sent[id] = append(r.sent[id], bytes.Clone(frame.Bytes()))
		for _, n := range r.nodes {
			if to := inet.MACFrom(
				frame.Bytes(),
			); id == port.Interconnect && n != from && !n.dead &&
				(to == n.devices[id].MAC || to.IsGroup()) {
				n.devices[id].Deliver(0, frame.Bytes())
			}
		}
	}
}

func (r *testCluster) pollUntilIdle() {
	for busy := true; busy; {
		busy = false
		for _, n := range r.nodes {
			busy = !n.dead && n.worker.Poll() > 0 || busy
		}
	}
}

// advanceHeartbeats moves the clock on by some heartbeats.
func (r *testCluster) advanceHeartbeats(times int) {
	for range times {
		for _, n := range r.nodes {
			n.Tell(link.SetCondition{Condition: n.condition})
			n.epoch = n.epoch.Add(-r.config.Interval)
		}
		r.pollUntilIdle()
		r.pollUntilIdle()
	}
}

// addAPISession installs a dual-stack session on a node, and points the GPT to it.
func (r *testCluster) addAPISession(node uint8, change ...func(*api.Session)) {
	request := &api.Session{Ue: []string{ue4, ue6}, Ran: ran4, UplinkTeid: uplinkTEID, DownlinkTeid: downlinkTEID}
	for _, c := range change {
		c(request)
	}
	r.install(node, must(apiconv.FromAPI(request)))
}

// install adds or replaces session 1 on a node, and points the GPT to it.
func (r *testCluster) install(node uint8, rules *session.Session) { r.installAs(1, node, rules) }

func (r *testCluster) installAs(id uint64, node uint8, rules *session.Session) {
	r.Helper()
	r.version++
	stored := link.Session{ID: id, Version: r.version, Slot: node, Rules: must(rules.Marshal())}
	r.check(link.Ask(r.nodes[node], link.Install{Session: stored}).Err())
	for _, match := range must(rules.Compile(&hasher)) {
		r.check(r.builder.Set(hasher.Sum(match.Key), gpt.Value(node)))
	}
	r.check(r.gpt.Apply(0, r.builder.Flush(nil)))
}

// takeUsage returns what a node has counted for the session since the last call, by account.
func (r *testCluster) takeUsage(node int) (accounts [session.Accounts][session.CountersPerAccount]uint64) {
	for i, counter := range r.nodes[node].tables.TakeCollected(1)[1] {
		accounts[i/session.CountersPerAccount][i%session.CountersPerAccount] = counter
	}
	return accounts
}

func (r *testCluster) check(err error) {
	if err != nil {
		r.Helper()
		r.Fatal(err)
	}
}

func hardwareAddr(mac inet.MAC) net.HardwareAddr {
	b := make([]byte, 6)
	mac.Put(b)
	return b
}

func (r *testCluster) frame(node int, id port.ID, etherType layers.EthernetType, payload []byte) []byte {
	stack := []gopacket.SerializableLayer{
		&layers.Ethernet{SrcMAC: hardwareAddr(routerMAC), DstMAC: hardwareAddr(nodeMAC(node, id)), EthernetType: etherType},
	}
	if vlan := r.nodes[node].netifs[id].config.VLAN; vlan != 0 {
		stack[0].(*layers.Ethernet).EthernetType = layers.EthernetTypeDot1Q
		stack = append(stack, &layers.Dot1Q{VLANIdentifier: vlan, Priority: 5, Type: etherType})
	}
	return serialize(append(stack, gopacket.Payload(payload))...)
}

func (r *testCluster) frameIP(node int, id port.ID, packet []byte) []byte {
	return r.frame(node, id, map[byte]layers.EthernetType{4: layers.EthernetTypeIPv4, 6: layers.EthernetTypeIPv6}[packet[0]>>4], packet)
}

// send has an IP packet arrive at a node.
func (r *testCluster) send(node int, id port.ID, packet []byte) {
	r.nodes[node].devices[id].Deliver(0, r.frameIP(node, id, packet))
	r.pollUntilIdle()
}

// takeFrames returns what left on a link, decoded and with its checksums verified.
func (r *testCluster) takeFrames(id port.ID) (packets []gopacket.Packet) {
	r.Helper()
	for _, frame := range r.sent[id] {
		packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
		if failure := packet.ErrorLayer(); failure != nil {
			r.Fatalf("%v in %v", failure.Error(), packet)
		}
		packets = append(packets, packet)
	}
	r.sent[id] = nil
	return packets
}

func (r *testCluster) takeOneFrame(id port.ID) gopacket.Packet {
	r.Helper()
	packets := r.takeFrames(id)
	if len(packets) != 1 {
		r.Fatalf("%d frames left on the %s link, want 1; drops: %v", len(packets), port.LinkNames[id], r.drops())
	}
	return packets[0]
}

func (r *testCluster) counters() (total link.Counters) {
	for _, n := range r.nodes {
		n.worker.publishCounters()
		total.Add(new(n.totalCounters()))
	}
	return total
}

func (r *testCluster) drops() map[link.Drop]uint64 {
	drops := map[link.Drop]uint64{}
	for reason, count := range r.counters().Drops {
		if count > 0 {
			drops[link.Drop(reason)] = count
		}
	}
	return drops
}

func serialize(stack ...gopacket.SerializableLayer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...); err != nil {
		panic(err)
	}
	return slices.Clone(buffer.Bytes())
}

// datagram describes an IP packet. Its transport is UDP unless given.
type datagram struct {
	from, to     string
	ttl          uint8
	dontFragment bool
	id           uint16
	transport    gopacket.SerializableLayer
	payload      []byte
}

func (d datagram) bytes() []byte {
	if d.transport == nil {
		d.transport = &layers.UDP{SrcPort: 4000, DstPort: 5000}
	}
	if d.ttl == 0 {
		d.ttl = 64
	}
	protocol := map[gopacket.LayerType]layers.IPProtocol{
		layers.LayerTypeUDP: layers.IPProtocolUDP, layers.LayerTypeTCP: layers.IPProtocolTCP,
		layers.LayerTypeICMPv4: layers.IPProtocolICMPv4, layers.LayerTypeICMPv6: layers.IPProtocolICMPv6,
	}[d.transport.LayerType()]
	var network gopacket.NetworkLayer = &layers.IPv6{Version: 6, HopLimit: d.ttl, NextHeader: protocol, SrcIP: ip(d.from).AsSlice(), DstIP: ip(d.to).AsSlice()}
	if ip(d.from).Is4() {
		flags := map[bool]layers.IPv4Flag{true: layers.IPv4DontFragment}[d.dontFragment]
		network = &layers.IPv4{
			Version:  4,
			TTL:      d.ttl,
			Id:       d.id,
			Flags:    flags,
			Protocol: protocol,
			SrcIP:    ip(d.from).AsSlice(),
			DstIP:    ip(d.to).AsSlice(),
		}
	}
	if summed, is := d.transport.(interface {
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	}); is {
		_ = summed.SetNetworkLayerForChecksum(network)
	}
	return serialize(network.(gopacket.SerializableLayer), d.transport, gopacket.Payload(d.payload))
}

// forwarded is the packet as it should leave the gateway.
func (d datagram) forwarded() []byte {
	d.ttl = 63
	return d.bytes()
}

func gtpuPacket(ran string, header layers.GTPv1U, payload []byte) []byte {
	header.Version, header.ProtocolType = 1, 1
	gateway := map[bool]string{true: gateway4, false: gateway6}[ip(ran).Is4()]
	return datagram{
		from:      ran,
		to:        gateway,
		transport: &layers.UDP{SrcPort: 3333, DstPort: 2152},
		payload:   serialize(&header, gopacket.Payload(payload)),
	}.bytes()
}

func uplinkGPDU(ran string, inner []byte) []byte {
	return gtpuPacket(ran, layers.GTPv1U{MessageType: 255, TEID: uplinkTEID}, inner)
}

// packetOf returns a frame's IP packet.
func packetOf(frame gopacket.Packet) []byte {
	return slices.Concat(frame.NetworkLayer().LayerContents(), frame.NetworkLayer().LayerPayload())
}

// checkTunnel checks a downlink frame's outer headers, and returns its GTP-U header.
func (r *testCluster) checkTunnel(frame gopacket.Packet, ran string) *layers.GTPv1U {
	r.Helper()
	udp, isUDP := frame.TransportLayer().(*layers.UDP)
	header, isGTP := frame.Layer(layers.LayerTypeGTPv1U).(*layers.GTPv1U)
	if !isUDP || !isGTP {
		r.Fatalf("not GTP-U: %v", frame)
	}
	want := datagram{from: gateway6, to: ran, transport: &layers.UDP{SrcPort: 2152, DstPort: udp.DstPort}, payload: udp.Payload}
	if v4, is := frame.NetworkLayer().(*layers.IPv4); is {
		want.from, want.id = gateway4, v4.Id
	}
	wanted := want.bytes()
	if ip(ran).Is4() {
		clear(wanted[26:28]) // no UDP checksum
	}
	if !bytes.Equal(packetOf(frame), wanted) || !bytes.Equal(frame.Data()[:6], hardwareAddr(routerMAC)) {
		r.Fatalf("outer headers:\n got % x\nwant % x", frame.Data(), wanted)
	}
	return header
}
