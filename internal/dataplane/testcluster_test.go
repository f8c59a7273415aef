package dataplane

import (
	"bytes"
	"fmt"
	"net/netip"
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
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// This file has the cluster that the tests run on. packets_test.go builds and decodes their packets.

// The test network: the cluster's GTP-U addresses, a base station, a server on the Internet, and one UE with its tunnel.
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

// testCluster is three forwarders whose workers the test polls, on a clock that the test moves. Node n handles slot n.
type testCluster struct {
	testing.TB
	nodes       []*testNode
	engine      gpt.Engine
	builder     gpt.Builder
	gpt         gpt.Table
	config      link.Cluster
	version     uint64
	adjustLinks func(*[port.MaxLinks]LinkConfig)
	sent        [port.MaxLinks][][]byte // the frames that have left and are not yet taken; the interconnect's are delivered too
}

// testNode is one forwarder with its only worker and its in-memory devices. A dead node neither polls nor receives.
type testNode struct {
	*Forwarder
	worker    *Worker
	devices   [port.MaxLinks]*mem.Device
	condition failover.Condition
	dead      bool
}

// linkAddress returns the address of a host on a link. Host 1 is the gateway, and node n is host 11+n.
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

// newTestCluster returns a cluster that serves, and knows its gateways' MAC addresses.
// Each adjust changes its settings first.
func newTestCluster(t testing.TB, adjust ...func(*testCluster)) *testCluster {
	tc := &testCluster{TB: t, engine: setsep.Engine{}, adjustLinks: func(*[port.MaxLinks]LinkConfig) {}}
	tc.config = link.Cluster{
		Layout:    failover.Layout{Members: 0b111, Holders: [][]failover.Node{{0}, {1}, {2}}, Interval: time.Hour, Timeout: 3 * time.Hour},
		ID:        1,
		GTPU:      []netip.Addr{ip(gateway4), ip(gateway6)},
		Protected: []netip.Prefix{netip.MustParsePrefix("198.19.0.0/24")},
		Addresses: map[failover.Node][port.MaxLinks][]netip.Addr{},
		Buffering: link.Buffering{SessionPackets: 100, NodeBytes: 1 << 20, Timeout: 100 * time.Hour},
	}
	for _, change := range adjust {
		change(tc)
	}
	tc.builder, tc.gpt = must(tc.engine.Build(1, 2, nil)), must(tc.engine.NewTable(1))
	for index := range 3 {
		tc.addNode(index)
	}
	for index, n := range tc.nodes {
		tc.config.Self = failover.Node(index)
		n.Tell(link.SetCluster{Cluster: tc.config})
	}
	tc.advanceHeartbeats(10)
	for index := range tc.nodes {
		for _, id := range []port.ID{port.Access, port.Core} {
			for _, family := range []inet.Family{inet.V4, inet.V6} {
				tc.nodes[index].worker.learnNeighbor(tc.nodes[index].netifs[id], inet.AddrFrom(linkAddress(id, 1, family)), routerMAC)
			}
		}
	}
	tc.sent = [port.MaxLinks][][]byte{}
	return tc
}

func (tc *testCluster) addNode(index int) {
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
		n.devices[id] = &mem.Device{MAC: nodeMAC(index, id), Wire: func(frames []port.Packet) { tc.transmit(n, id, frames) }}
		config.Devices = append(config.Devices, port.Device{Name: port.LinkNames[id], MTU: 1600})
		devices[port.LinkNames[id]] = n.devices[id]
	}
	tc.adjustLinks(&links)
	tc.config.Addresses[failover.Node(index)] = addresses
	n.Forwarder = New(Config{
		Driver: must(mem.Open(config, devices)), Links: links[:], Workers: 1, Tables: must(tables.New(hasher, tc.gpt)),
	}, link.Cluster{})
	n.worker, tc.nodes = n.Worker(0), append(tc.nodes, n)
	n.worker.ipID = 0
}

// transmit records the frames that a node sends, and delivers those on the interconnect to the other nodes.
func (tc *testCluster) transmit(from *testNode, id port.ID, frames []port.Packet) {
	for _, frame := range frames {
		tc.sent[id] = append(tc.sent[id], bytes.Clone(frame.Bytes()))
		to := inet.MACFrom(frame.Bytes())
		for _, n := range tc.nodes {
			if id == port.Interconnect && n != from && !n.dead && (to == n.devices[id].MAC || to.IsGroup()) {
				n.devices[id].Deliver(0, frame.Bytes())
			}
		}
	}
}

// pollUntilIdle polls all live nodes until none receives a frame.
func (tc *testCluster) pollUntilIdle() {
	for busy := true; busy; {
		busy = false
		for _, n := range tc.nodes {
			if n.dead {
				continue
			}
			if frames := n.worker.Poll(); frames > 0 {
				busy = true
			}
		}
	}
}

// advanceHeartbeats moves the clock on by some heartbeats.
func (tc *testCluster) advanceHeartbeats(times int) {
	for range times {
		for _, n := range tc.nodes {
			n.Tell(link.SetCondition{Condition: n.condition})
			n.epoch = n.epoch.Add(-tc.config.Interval)
		}
		tc.pollUntilIdle()
		tc.pollUntilIdle()
	}
}

// addAPISession installs a dual-stack session on a node, and points the GPT to it.
func (tc *testCluster) addAPISession(node uint8, change ...func(*api.Session)) {
	request := &api.Session{Ue: []string{ue4, ue6}, Ran: ran4, UplinkTeid: uplinkTEID, DownlinkTeid: downlinkTEID}
	for _, c := range change {
		c(request)
	}
	tc.install(node, must(apiconv.FromAPI(request)))
}

// install adds or replaces session 1 on a node, and points the GPT to it.
func (tc *testCluster) install(node uint8, rules *session.Session) { tc.installAs(1, node, rules) }

func (tc *testCluster) installAs(id uint64, node uint8, rules *session.Session) {
	tc.Helper()
	tc.version++
	stored := link.Session{ID: id, Version: tc.version, Slot: node, Rules: must(rules.Marshal())}
	tc.check(link.Ask(tc.nodes[node], link.Install{Session: stored}).Err())
	for _, match := range must(rules.Compile(&hasher)) {
		tc.check(tc.builder.Set(hasher.Sum(match.Key), gpt.Value(node)))
	}
	tc.check(tc.gpt.Apply(0, tc.builder.Flush(nil)))
}

// takeUsage returns what a node has counted for the session since the last call, by account.
func (tc *testCluster) takeUsage(node int) (accounts [session.Accounts][session.CountersPerAccount]uint64) {
	for i, counter := range tc.nodes[node].tables.TakeUsage(1)[1] {
		accounts[i/session.CountersPerAccount][i%session.CountersPerAccount] = counter
	}
	return accounts
}

func (tc *testCluster) check(err error) {
	if err != nil {
		tc.Helper()
		tc.Fatal(err)
	}
}

// send has an IP packet arrive at a node, and lets the cluster forward it.
func (tc *testCluster) send(node int, id port.ID, packet []byte) {
	tc.nodes[node].devices[id].Deliver(0, tc.frameIP(node, id, packet))
	tc.pollUntilIdle()
}

// takeFrames returns and forgets the frames that have left on a link. It fails the test if one does not decode.
func (tc *testCluster) takeFrames(id port.ID) (packets []gopacket.Packet) {
	tc.Helper()
	for _, frame := range tc.sent[id] {
		packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
		if failure := packet.ErrorLayer(); failure != nil {
			tc.Fatalf("%v in %v", failure.Error(), packet)
		}
		packets = append(packets, packet)
	}
	tc.sent[id] = nil
	return packets
}

// takeOneFrame is takeFrames where exactly one frame must have left.
func (tc *testCluster) takeOneFrame(id port.ID) gopacket.Packet {
	tc.Helper()
	packets := tc.takeFrames(id)
	if len(packets) != 1 {
		tc.Fatalf("%d frames left on the %s link, want 1; drops: %v", len(packets), port.LinkNames[id], tc.drops())
	}
	return packets[0]
}

// counters sums all nodes' counters.
func (tc *testCluster) counters() (total link.Counters) {
	for _, n := range tc.nodes {
		n.worker.publishCounters()
		total.Add(new(n.totalCounters()))
	}
	return total
}

// drops returns the cluster's drop counters that are not zero.
func (tc *testCluster) drops() map[link.Drop]uint64 {
	drops := map[link.Drop]uint64{}
	for reason, count := range tc.counters().Drops {
		if count > 0 {
			drops[link.Drop(reason)] = count
		}
	}
	return drops
}

// expectDrops fails the test unless the cluster's drop counters are exactly these.
func (tc *testCluster) expectDrops(want map[link.Drop]uint64) {
	if got := tc.drops(); fmt.Sprint(got) != fmt.Sprint(want) {
		tc.Helper()
		tc.Fatalf("drops %v, want %v", got, want)
	}
}

// takeNotices returns and forgets a node's notices for its control plane.
func (tc *testCluster) takeNotices(node int) (all []link.Notice) {
	for len(tc.nodes[node].notices) > 0 {
		all = append(all, <-tc.nodes[node].notices)
	}
	return all
}
