package dataplane

import (
	"time"

	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// This file is the node as an IP host and router: it answers pings, and sends ICMP errors about UEs' packets.

// Each worker sends at most 1000 ICMP or GTP-U errors of each kind a second, in bursts of up to 50.
const (
	errorInterval = time.Millisecond
	errorBurst    = 50 * errorInterval
)

// receiveLocal consumes an IP packet that is neither a UE's nor GTP-U, and came from the MAC address sender.
// The node takes pings, Neighbor Discovery and the answers to its health checks, and drops anything else.
func (w *Worker) receiveLocal(nif *netif, pkt *packetState, sender inet.MAC) {
	ip, isLocal := &pkt.ip, w.isLocal(nif, pkt.ip.Destination)
	if isLocal && ip.Fragment != inet.Whole && ip.Protocol != inet.ProtocolUDP {
		if complete := w.reassemble(pkt); !complete {
			return
		}
	}
	if isLocal && nif.id == port.Core {
		if consumed := w.receiveTCPAnswer(pkt); consumed {
			return
		}
	}
	message := ip.ICMP(pkt.data.Bytes())
	if message == nil {
		w.drop(pkt.data, link.DropNotForUs)
		return
	}
	if discovery, ok := inet.ParseND(ip, message, sender); ok {
		w.free(pkt.data)
		w.receiveDiscovery(nif, discovery)
		return
	}
	if !isLocal || !ip.Family.IsEchoRequest(message) {
		w.drop(pkt.data, link.DropNotForUs)
		return
	}
	w.answerPing(nif, pkt, sender)
}

// answerPing turns an ICMP echo request into its reply, and sends that to the
// MAC address that the request came from. So link-local senders get a reply too.
func (w *Worker) answerPing(nif *netif, pkt *packetState, sender inet.MAC) {
	ip := &pkt.ip
	w.counters.Events[link.EventPingAnswered]++
	pkt.data.Strip(int(ip.HeaderLength) - ip.Family.HeaderSize()) // options are not echoed
	w.ipID++
	inet.PutEchoReply(pkt.data.Bytes(), ip.Destination, ip.Source, uint16(w.ipID))
	if sender == 0 || sender.IsGroup() {
		w.drop(pkt.data, link.DropMartian)
		return
	}
	w.pingSender.SetMAC(sender)
	w.sendIP(nif, pkt.data, &w.pingSender, ip.Family.EtherType())
}

// dropWithICMPError drops a packet to or from a UE, and tells its sender why. mtu is the MTU that an inet.TooBig error
// names; other kinds ignore it.
func (w *Worker) dropWithICMPError(pkt *packetState, kind inet.ICMPError, mtu int) {
	defer w.drop(pkt.data, [...]link.Drop{inet.TimeExceeded: link.DropTTL, inet.TooBig: link.DropTooBig}[kind])
	core, original := w.cluster.coreNetif(pkt.instance), pkt.data.Bytes()
	source := w.netifs[port.Core].address[pkt.ip.Family]
	if core == nil || source.IsZero() || !pkt.ip.AllowsICMPError(original) {
		return
	}
	if allowed := w.icmpErrorLimits[kind].Take(w.now, errorInterval, errorBurst); !allowed {
		return
	}
	packet, ok := w.allocate()
	if !ok {
		return
	}
	w.counters.Events[link.EventICMPErrorSent]++
	packet.Resize(inet.PutICMPError(packet.Room(), kind, mtu, source, pkt.ip.Source, original))
	if pkt.direction == interconnect.Uplink {
		// The error is for the UE, so it goes through the pipeline as a downlink packet.
		w.reinjected = append(w.reinjected, packetState{data: packet, arrival: arrival{instance: pkt.instance, skipRetry: true}})
		return
	}
	// The error is for the core side. If the packet came from a service, the error must reach the back end.
	reply := packetState{data: packet, arrival: pkt.arrival}
	if valid := reply.parseIP(); !valid {
		return
	}
	if ok := w.translateToBackend(&reply, nil); ok {
		w.route(core, packet, reply.ip.Destination)
	}
}
