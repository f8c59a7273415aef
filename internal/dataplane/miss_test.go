package dataplane

import (
	"net/netip"
	"testing"

	"github.com/bricks/bricks/gpt/othello"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/session"
)

// withGPTFilter chooses a GPT engine that recognises most unknown keys.
func withGPTFilter(tc *testCluster) { tc.engine = othello.Engine{FilterBits: 14} }

func TestAFilteringGPTStopsUnknownKeysAtTheIngressNode(t *testing.T) {
	tc := newTestCluster(t, withGPTFilter)
	tc.addAPISession(1)
	for ingress := range tc.nodes {
		tc.send(ingress, port.Core, datagram{from: server4, to: "100.64.9.9"}.bytes())
		tc.send(ingress, port.Access, gpduWithQFI(uplinkTEID+1, 0, datagram{from: ue4, to: server4}.bytes()))
		if header := tc.checkTunnel(tc.takeOneFrame(port.Access), ran4); header.MessageType != 26 {
			t.Errorf("no Error Indication: %+v", header)
		}
	}
	tc.expectDrops(map[link.Drop]uint64{link.DropUnknownSession: 6})
	if c := tc.counters(); c.Events[link.EventFiltered] != 6 || c.Crossed != (link.Counters{}).Crossed {
		t.Errorf("%d were filtered, and these crossed: %v", c.Events[link.EventFiltered], c.Crossed[:3])
	}
	for ingress := range tc.nodes {
		tc.send(ingress, port.Core, datagram{from: server4, to: ue4}.bytes())
		tc.takeOneFrame(port.Access)
	}
}

func TestRoutesReachNetworksBehindAUE(t *testing.T) {
	testFramedRoutes(t, newTestCluster(t))
	testFramedRoutes(t, newTestCluster(t, withGPTFilter))
}

func testFramedRoutes(t *testing.T, tc *testCluster) {
	installOnAllNodes := func(id uint64, handler uint8, teid uint32, ue string, routes ...string) {
		rules := open5GSSession(func(s *session.Session) {
			s.Pdrs, s.Fars[0].Teid = s.Pdrs[:2], teid
			s.Pdrs[0].Ue, s.Pdrs[1].Teid = addressBytes(ue), teid
			for _, route := range routes {
				s.Pdrs[0].Routes = append(s.Pdrs[0].Routes, session.Route(netip.MustParsePrefix(route)))
			}
			s.Pdrs[1].Routes = s.Pdrs[0].Routes // with no address, as from Open5GS
		})
		for _, node := range []uint8{0, 1, 2, handler} {
			tc.installAs(id, node, rules)
		}
	}
	installOnAllNodes(1, 1, 10, ue4, "100.70.0.0/16", "2001:db8:200::/48", "100.80.0.1/32")
	installOnAllNodes(2, 2, 20, "100.64.0.6", "100.70.1.0/24")
	installOnAllNodes(3, 0, 30, "100.70.1.9")
	for to, teid := range map[string]uint32{
		"100.70.0.1": 10, "100.70.255.255": 10, "2001:db8:200:ffff::1": 10, "100.80.0.1": 10, "100.70.1.8": 20, "100.70.1.9": 30,
	} {
		down := datagram{from: map[bool]string{true: server4, false: server6}[ip(to).Is4()], to: to}
		for ingress := range tc.nodes {
			tc.send(ingress, port.Core, down.bytes())
			tc.expectTunnels(tunnelMessage{ran4, 255, teid, "85010001", string(down.forwarded())})
		}
	}
	if counted := tc.takeUsage(1)[firstURR][session.DownPackets]; counted != 12 {
		t.Errorf("the handler counted %d packets", counted)
	}
	for _, source := range []string{ue4, "100.70.3.3"} {
		tc.send(0, port.Access, gpduWithQFI(10, 1, datagram{from: source, to: server4}.bytes()))
		tc.takeOneFrame(port.Core)
	}
	tc.send(0, port.Access, gpduWithQFI(10, 5, datagram{from: ue4, to: server4}.bytes())) // a tunnel's only rule takes any QFI
	tc.takeOneFrame(port.Core)
	tc.send(0, port.Access, gpduWithQFI(10, 1, datagram{from: "100.71.0.0", to: server4}.bytes()))
	tc.send(0, port.Core, datagram{from: server4, to: "100.71.0.0"}.bytes())
	tc.expectDrops(map[link.Drop]uint64{link.DropSpoofed: 1, link.DropUnknownSession: 1})
}
