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

// parse admits a subscriber's packet to the burst, and disposes of any other frame.
// It builds the next item in place; admitting is then a matter of counting it.
func (w *Worker) parse(l *netif, frame port.Packet) {
	ethernet, size := inet.ParseEthernet(frame.Bytes())
	it := &w.burst.items[w.burst.count]
	if l.id == port.Core && ethernet.VLAN != l.config.VLAN {
		l = cmp.Or(w.cluster.instance(ethernet.VLAN), l)
	}
	it.packet, it.arrival = frame, arrival{instance: l.instance}
	it.packet.Strip(size)
	switch {
	case size == 0:
		w.drop(frame, link.DropMalformed)
	case ethernet.VLAN != l.config.VLAN || ethernet.Destination != l.mac && !ethernet.Destination.IsGroup():
		w.drop(frame, link.DropNotForUs)
	case ethernet.Type == inet.EtherTypeARP:
		w.receiveARP(l, it.packet)
	case ethernet.Type != inet.EtherTypeIPv4 && ethernet.Type != inet.EtherTypeIPv6:
		w.drop(frame, link.DropNotForUs)
	case !it.parseIP() || it.ip.Family.EtherType() != ethernet.Type:
		w.drop(frame, link.DropMalformed)
	case ethernet.Destination != l.mac:
		w.receiveLocal(l, it, ethernet.Source)
	case l.id == port.Core && !w.isLocal(l, it.ip.Destination):
		w.admitDownlink(it)
	case l.id == port.Access && it.ip.Protocol == inet.ProtocolUDP && it.ip.Destination == w.cluster.gtpu[it.ip.Family]:
		w.parseTunnel(it)
	case l.id == port.Interconnect && it.ip.Protocol == inet.ProtocolUDP && it.ip.Destination == l.address[inet.V4]:
		w.parseCrossing(it)
	default:
		w.receiveLocal(l, it, ethernet.Source)
	}
}

// parseIP also cuts off a frame's padding.
func (it *item) parseIP() bool {
	if !it.ip.Parse(it.packet.Bytes()) {
		return false
	}
	it.packet.Resize(int(it.ip.Length))
	return true
}

// isLocal reports whether a packet to a ends at this node. It is cheap while
// the node stands in for nobody.
func (w *Worker) isLocal(l *netif, a inet.Addr) bool {
	standsInFor := w.view.Claims &^ (1 << w.cluster.Self)
	return a == l.address[a.Family()] || a == w.cluster.gtpu[a.Family()] || a == l.linkLocal ||
		standsInFor != 0 && w.cluster.belongsTo(standsInFor, l.id, a)
}

func (w *Worker) admitDownlink(it *item) {
	it.direction = interconnect.Downlink
	key := session.AddressKey(it.ip.Destination)
	if w.cluster.flowKeys && it.ip.MayHavePorts() {
		remotePort, uePort, _ := it.ip.Ports(it.packet.Bytes()) // hidden ports match no flow
		key = session.FlowKey(&w.tables.hasher, it.ip.Protocol, it.ip.Source, it.ip.Destination, remotePort, uePort)
	}
	w.burst.push(session.InInstance(key, it.instance))
}

// parseTunnel takes UDP for the cluster's GTP-U address.
func (w *Worker) parseTunnel(it *item) {
	if it.ip.Fragment != inet.Whole {
		w.receiveFragment(it)
		return
	}
	udp := inet.ParseUDP(it.ip.Payload(it.packet.Bytes()))
	switch {
	case udp == nil:
		w.drop(it.packet, link.DropMalformed)
	case udp.DestinationPort() != gtpu.Port:
		w.drop(it.packet, link.DropNotForUs)
	case it.hops == 0 && !udp.ChecksumOK(&it.ip):
		w.drop(it.packet, link.DropBadChecksum)
	default:
		var header gtpu.Header
		if err := header.Parse(udp.Payload()); err != nil || header.Type != gtpu.GPDU && header.Type != gtpu.EndMarker {
			w.receiveSignalling(it, udp, header, err)
			return
		}
		start := it.ip.HeaderLength + inet.UDPHeaderSize
		it.direction, it.teid, it.innerStart, it.innerEnd = interconnect.Uplink, header.TEID, start+header.Size, start+header.Length
		if it.qfi, it.endMarker = header.QFI, header.Type == gtpu.EndMarker; it.endMarker {
			it.innerStart = it.innerEnd
		}
		w.burst.push(session.TunnelKey(header.TEID))
	}
}

// parseCrossing takes UDP for this node's interconnect address.
func (w *Worker) parseCrossing(it *item) {
	var header interconnect.Header
	udp := inet.ParseUDP(it.ip.Payload(it.packet.Bytes()))
	if udp == nil || it.ip.Fragment != inet.Whole || udp.DestinationPort() != interconnect.Port || header.Parse(udp.Payload()) != nil ||
		!w.cluster.sent(&header, it.ip.Source) {
		w.drop(it.packet, link.DropForeignFrame)
		return
	}
	w.heard |= 1 << header.Sender
	it.packet.Strip(int(it.ip.HeaderLength) + inet.UDPHeaderSize + interconnect.HeaderSize)
	it.hops, it.instance, it.wasHeld = header.Hops, header.Instance, header.Kind >= interconnect.HeldDownlink
	switch {
	case header.Kind == interconnect.Heartbeat:
		w.receiveHeartbeat(header.Sender, it.packet)
	case header.Kind == interconnect.Announcement:
		w.receiveAnnouncement(header.Sender, it.packet)
	case !it.parseIP():
		w.drop(it.packet, link.DropMalformed)
	case header.Kind == interconnect.Downlink || header.Kind == interconnect.HeldDownlink:
		w.admitDownlink(it)
	default:
		w.parseTunnel(it)
	}
}
