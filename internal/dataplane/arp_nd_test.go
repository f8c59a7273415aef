package dataplane

import (
	"bytes"
	"net"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/neighbor"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// sendARP sends an ARP message from the router's MAC.
func (tc *testCluster) sendARP(node int, id port.ID, operation uint16, sender, target string) {
	tc.nodes[node].devices[id].Deliver(0, tc.frame(node, id, layers.EthernetTypeARP, serialize(&layers.ARP{
		AddrType:          layers.LinkTypeEthernet,
		Protocol:          layers.EthernetTypeIPv4,
		Operation:         operation,
		SourceHwAddress:   hardwareAddr(routerMAC),
		SourceProtAddress: ip(sender).AsSlice(),
		DstHwAddress:      make([]byte, 6),
		DstProtAddress:    ip(target).AsSlice(),
	})))
	tc.pollUntilIdle()
}

// takeAdvertisedMACs returns the MAC address that the ARP and Neighbor Advertisement frames on a
// link give for each IP address.
func (tc *testCluster) takeAdvertisedMACs(id port.ID) map[string]inet.MAC {
	owners := map[string]inet.MAC{}
	for _, frame := range tc.takeFrames(id) {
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

// sendSolicitation sends a Neighbor Solicitation from the router on the core link.
func (tc *testCluster) sendSolicitation(node int, target string) {
	solicitation := icmp("2001:db8:20::1", target, 0, 135<<8, 0, ip(target).AsSlice())
	solicitation.ttl = 255
	tc.send(node, port.Core, solicitation.bytes())
}

func TestPacketsWaitForAnOnLinkNeighbor(t *testing.T) {
	const baseStation = "198.18.10.77"
	tc := newTestCluster(t)
	tc.addAPISession(0, func(s *api.Session) { s.Ran = baseStation })
	for range neighbor.MaxPendingPerEntry + 3 {
		tc.send(0, port.Core, datagram{from: server4, to: ue4}.bytes())
	}
	request := tc.takeFrames(port.Access)[0].Layer(layers.LayerTypeARP).(*layers.ARP)
	if net.IP(request.DstProtAddress).String() != baseStation {
		t.Fatalf("%+v", request)
	}
	tc.sendARP(0, port.Access, layers.ARPReply, baseStation, "198.18.10.11")
	tc.send(0, port.Core, datagram{from: server4, to: ue4}.bytes())
	frames := tc.takeFrames(port.Access)
	tc.checkTunnel(frames[0], baseStation)
	if len(frames) != neighbor.MaxPendingPerEntry+1 || tc.drops()[link.DropUnresolved] != 3 {
		t.Errorf("%d frames, drops %v", len(frames), tc.drops())
	}
}
