package dataplane

import (
	"cmp"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// This file is the slow path's parser, which takes any frame. Each of its steps consumes the packet:
// it adds a UE's packet to the burst with its lookup key, and answers or drops anything else.

// slowParse parses an Ethernet frame. It works in the burst's next packetState, so burst.push need not copy it.
func (w *Worker) slowParse(nif *netif, frame port.Packet) {
	ethernet, size := inet.ParseEthernet(frame.Bytes())
	pkt := &w.burst.packets[w.burst.count]
	if nif.id == port.Core && ethernet.VLAN != nif.config.VLAN {
		nif = cmp.Or(w.cluster.coreNetif(ethernet.VLAN), nif)
	}
	pkt.data, pkt.arrival = frame, arrival{instance: nif.instance}
	pkt.data.Strip(size)
	switch {
	case size == 0:
		w.drop(frame, link.DropMalformed)
		return
	case ethernet.VLAN != nif.config.VLAN || ethernet.Destination != nif.mac && !ethernet.Destination.IsGroup():
		w.drop(frame, link.DropNotForUs)
		return
	case ethernet.Type == inet.EtherTypeARP:
		w.receiveARP(nif, pkt.data)
		return
	case ethernet.Type != inet.EtherTypeIPv4 && ethernet.Type != inet.EtherTypeIPv6:
		w.drop(frame, link.DropNotForUs)
		return
	}
	valid := pkt.parseIP()
	switch ip := &pkt.ip; {
	case !valid || ip.Family.EtherType() != ethernet.Type:
		w.drop(frame, link.DropMalformed)
	case ethernet.Destination != nif.mac: // broadcast or multicast
		w.receiveLocal(nif, pkt, ethernet.Source)
	case nif.id == port.Core && !w.isLocal(nif, ip.Destination):
		w.pushDownlink(pkt)
	case nif.id == port.Access && ip.Protocol == inet.ProtocolUDP && ip.Destination == w.cluster.gtpu[ip.Family]:
		w.parseGTPU(pkt)
	case nif.id == port.Interconnect && ip.Protocol == inet.ProtocolUDP && ip.Destination == nif.address[inet.V4]:
		w.parseInterconnect(pkt)
	default:
		w.receiveLocal(nif, pkt, ethernet.Source)
	}
}

// isLocal reports whether a packet to an address ends at this node.
// It is cheap unless the node stands in for a failed node, whose addresses it then has too.
func (w *Worker) isLocal(nif *netif, address inet.Addr) bool {
	standsInFor := w.view.Claims &^ (1 << w.cluster.Self)
	return address == nif.address[address.Family()] || address == w.cluster.gtpu[address.Family()] || address == nif.linkLocal ||
		standsInFor != 0 && w.cluster.hasAddress(standsInFor, nif.id, address)
}

// pushDownlink adds a packet from the core side (N6, SGi) to the burst, keyed by the UE's address or by its 5-tuple.
func (w *Worker) pushDownlink(pkt *packetState) {
	pkt.direction = interconnect.Downlink
	key := session.AddressKey(pkt.ip.Destination)
	if w.cluster.flowKeys && pkt.ip.MayHavePorts() {
		remotePort, uePort, _ := pkt.ip.Ports(pkt.data.Bytes()) // ports that cannot be read match no flow
		key = session.FlowKey(&w.tables.Hasher, pkt.ip.Protocol, pkt.ip.Source, pkt.ip.Destination, remotePort, uePort)
	}
	w.burst.push(session.InInstance(key, pkt.instance))
}

// parseGTPU parses a UDP packet for the cluster's GTP-U address.
// A G-PDU or an End Marker joins the burst, keyed by its TEID.
func (w *Worker) parseGTPU(pkt *packetState) {
	if pkt.ip.Fragment != inet.Whole {
		w.receiveFragment(pkt)
		return
	}
	udp := inet.ParseUDP(pkt.ip.Payload(pkt.data.Bytes()))
	switch {
	case udp == nil:
		w.drop(pkt.data, link.DropMalformed)
	case udp.DestinationPort() != gtpu.Port:
		w.drop(pkt.data, link.DropNotForUs)
	case pkt.hops == 0 && !udp.ChecksumOK(&pkt.ip): // only the first node to get the packet verifies it
		w.drop(pkt.data, link.DropBadChecksum)
	default:
		var header gtpu.Header
		if err := header.Parse(udp.Payload()); err != nil || header.Type != gtpu.GPDU && header.Type != gtpu.EndMarker {
			w.receiveSignalling(pkt, udp, header, err)
			return
		}
		start := pkt.ip.HeaderLength + inet.UDPHeaderSize
		pkt.direction, pkt.teid = interconnect.Uplink, header.TEID
		pkt.innerStart, pkt.innerEnd = start+header.Size, start+header.Length
		pkt.qfi, pkt.endMarker = header.QFI, header.Type == gtpu.EndMarker
		if pkt.endMarker {
			pkt.innerStart = pkt.innerEnd
		}
		w.burst.push(session.TunnelKey(header.TEID))
	}
}

// parseInterconnect parses a UDP packet for this node's interconnect address, which must
// come from a member of the cluster.
func (w *Worker) parseInterconnect(pkt *packetState) {
	udp := inet.ParseUDP(pkt.ip.Payload(pkt.data.Bytes()))
	if udp == nil || pkt.ip.Fragment != inet.Whole || udp.DestinationPort() != interconnect.Port {
		w.drop(pkt.data, link.DropForeignFrame)
		return
	}
	var header interconnect.Header
	if err := header.Parse(udp.Payload()); err != nil || !w.cluster.isFromMember(&header, pkt.ip.Source) {
		w.drop(pkt.data, link.DropForeignFrame)
		return
	}
	w.heard |= 1 << header.Sender
	pkt.data.Strip(int(pkt.ip.HeaderLength) + inet.UDPHeaderSize + interconnect.HeaderSize)
	pkt.hops, pkt.instance, pkt.handedOver = header.Hops, header.Instance, header.Kind >= interconnect.BufferedDownlink
	switch header.Kind {
	case interconnect.Heartbeat:
		w.receiveHeartbeat(header.Sender, pkt.data)
		return
	case interconnect.Announcement:
		w.receiveAnnouncement(header.Sender, pkt.data)
		return
	}
	switch valid := pkt.parseIP(); {
	case !valid:
		w.drop(pkt.data, link.DropMalformed)
	case header.Kind == interconnect.Downlink || header.Kind == interconnect.BufferedDownlink:
		w.pushDownlink(pkt)
	default:
		w.parseGTPU(pkt)
	}
}
