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
func (r *testCluster) sendARP(node int, id port.ID, operation uint16, sender, target string) {
	r.nodes[node].devices[id].Deliver(0, r.frame(node, id, layers.EthernetTypeARP, serialize(&layers.ARP{
		AddrType:          layers.LinkTypeEthernet,
		Protocol:          layers.EthernetTypeIPv4,
		Operation:         operation,
		SourceHwAddress:   hardwareAddr(routerMAC),
		SourceProtAddress: ip(sender).AsSlice(),
		DstHwAddress:      make([]byte, 6),
		DstProtAddress:    ip(target).AsSlice(),
	})))
	r.pollUntilIdle()
}

// takeAdvertisedMACs returns the MAC address that the ARP and Neighbor Advertisement frames on a link give for each IP address.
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

// sendSolicitation sends a Neighbor Solicitation from the router on the core link.
func (r *testCluster) sendSolicitation(node int, target string) {
	solicitation := icmp("2001:db8:20::1", target, 0, 135<<8, 0, ip(target).AsSlice())
	solicitation.ttl = 255
	r.send(node, port.Core, solicitation.bytes())
}

func TestPacketsWaitForAnOnLinkNeighbor(t *testing.T) {
	const baseStation = "198.18.10.77"
	r := newTestCluster(t)
	r.addAPISession(0, func(s *api.Session) { s.Ran = baseStation })
	for range neighbor.MaxPendingPerEntry + 3 {
		r.send(0, port.Core, datagram{from: server4, to: ue4}.bytes())
	}
	if request := r.takeFrames(port.Access)[0].Layer(layers.LayerTypeARP).(*layers.ARP); net.IP(request.DstProtAddress).String() != baseStation {
		t.Fatalf("%+v", request)
	}
	r.sendARP(0, port.Access, layers.ARPReply, baseStation, "198.18.10.11")
	r.send(0, port.Core, datagram{from: server4, to: ue4}.bytes())
	frames := r.takeFrames(port.Access)
	r.checkTunnel(frames[0], baseStation)
	if len(frames) != neighbor.MaxPendingPerEntry+1 || r.drops()[link.DropUnresolved] != 3 {
		t.Errorf("%d frames, drops %v", len(frames), r.drops())
	}
}
