package dataplane

import (
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// A service is an address whose connections are spread over servers, its back ends. This file translates the packets
// of those connections, and package balancer chooses the back ends. The node that handles the session translates at the
// edge towards the core link, so a UE and its session's rules see only the service's address.

// serviceBurst collects a burst's packets to services and from back ends. They are
// forwarded after the other packets, and together, so that the balancer's cache misses overlap.
type serviceBurst struct {
	packets []deferredPacket
	flows   []inet.Flow // each packet's flow, as seen from the UE
	scratch balancer.Burst
}

// deferredPacket refers to one packet of a serviceBurst.
type deferredPacket struct {
	position uint8 // among the burst's local packets
	fastPath bool  // nothing about the translation rules the fast path out
}

// deferToBalancer adds a packet to the serviceBurst and reports true if the packet is to a service or
// from a back end. It goes by the address alone, so the packets of a flow keep their order.
func (w *Worker) deferToBalancer(pkt *packetState, position int) bool {
	ip, packet, isUplink := &pkt.ip, pkt.inner(pkt.data.Bytes()), pkt.direction == interconnect.Uplink
	valid := ip.Parse(packet)
	if !valid || isUplink && w.services.Service(ip.Destination) == nil || !isUplink && !w.services.IsBackend(ip.Source) {
		return false
	}
	flow, isError, hasFlow := ip.Flow(packet)
	if !isUplink {
		flow = flow.Reversed()
	}
	deferred, fastPath := &w.serviceBurst, hasFlow && !isError && ip.Family == inet.V4 && pkt.instance == 0
	deferred.packets = append(deferred.packets, deferredPacket{uint8(position), fastPath})
	deferred.flows = append(deferred.flows, flow)
	return true
}

// forwardDeferred forwards the packets of the serviceBurst. Those of known connections get a second try at the fast path.
func (w *Worker) forwardDeferred() {
	b, deferred := &w.burst, &w.serviceBurst
	for n, translation := range w.forwarder.balancer.TranslateBurst(w.services, deferred.flows, &deferred.scratch, w.now) {
		i := deferred.packets[n].position
		pkt, entry, meter := &b.packets[b.local[i]], &b.entries[i], (*tables.Meter)(b.meters[i])
		sent := false
		if deferred.packets[n].fastPath && !translation.IsZero() {
			switch entry.Action {
			case session.ToAccess:
				sent = w.fastEncapsulate(pkt, entry, meter, translation.Uint32())
			case session.ToCore:
				sent = w.fastDecapsulate(pkt, entry, meter, translation.Uint32())
			}
		}
		if !sent {
			w.slowForward(pkt, entry, b.hashes[i])
		}
	}
	deferred.packets, deferred.flows = deferred.packets[:0], deferred.flows[:0]
}

// dropReasonOf gives the reason for dropping a packet for which the balancer has no back end.
var dropReasonOf = [...]link.Drop{
	balancer.Unknown:   link.DropNoConnection,
	balancer.NoBackend: link.DropNoBackend,
	balancer.Full:      link.DropServiceFull,
}

// translateToBackend redirects a parsed packet to a back end, if the packet is for a service. It reports false if it
// has dropped the packet. An ICMP error must be about a connection of the session that sends it, which is sender.
// For an error that this node made, sender is nil, and the error may be about any connection.
func (w *Worker) translateToBackend(pkt *packetState, sender *verdict) bool {
	ip, packet := &pkt.ip, pkt.data.Bytes()
	pool := w.services.Service(ip.Destination)
	if pool == nil || pkt.instance != 0 {
		return true
	}
	backend, outcome := inet.Addr{}, balancer.Unknown
	if ip.Fragment == inet.LaterFragment {
		backend, _ = w.forwarder.translatedFragments.find(ip.Piece(packet).Datagram, w.now)
		if !backend.IsZero() {
			outcome = balancer.Known
		}
	} else if flow, isError, ok := ip.Flow(packet); ok && flow.Destination == pool.Address &&
		(!isError || sender == nil || sender.ownsAddress(flow.Source)) {
		backend, outcome = w.forwarder.balancer.Forward(w.services, pool, flow, !isError, w.now)
		if outcome == balancer.Learned {
			w.announceConnection(balancer.Connection{Flow: flow, Backend: backend})
		}
	}
	if outcome > balancer.Learned {
		w.drop(pkt.data, dropReasonOf[outcome])
		return false
	}
	w.translate(ip, packet, pool.Address, backend)
	return true
}

// translateFromBackend gives a downlink packet its service's address, if the packet belongs to a connection to a service.
// It reports false if it has put the packet aside for retryUnmatched, and true if the caller must go on with it.
func (w *Worker) translateFromBackend(pkt *packetState) bool {
	if w.services == nil || pkt.direction != interconnect.Downlink || pkt.instance != 0 {
		return true
	}
	if valid := pkt.parseIP(); !valid {
		return true
	}
	ip, packet := &pkt.ip, pkt.data.Bytes()
	flow, _, hasFlow := ip.Flow(packet)
	if !w.services.IsBackend(flow.Source) || !hasFlow && ip.Fragment != inet.LaterFragment {
		return true
	}
	var service inet.Addr
	if !hasFlow {
		service, _ = w.forwarder.translatedFragments.find(ip.Piece(packet).Datagram, w.now)
	} else if connection, outcome := w.forwarder.balancer.Reply(w.services, flow, w.now); outcome != balancer.Unknown {
		service = connection.Destination
		if outcome == balancer.Learned {
			w.announceConnection(connection)
		}
	}
	switch {
	case !service.IsZero():
		w.translate(ip, packet, flow.Source, service)
	case pkt.hops == 0 && !pkt.skipRetry && len(w.netifs) > int(port.Interconnect):
		pkt.skipRetry = true
		w.unmatched = append(w.unmatched, *pkt)
		return false
	}
	return true
}

// retryUnmatched reads the interconnect, and then reinjects the packets from back ends that matched no connection. If
// another node forwarded the UE's request, as around a move or a failover, that node's announcement of the connection
// may have been waiting on the interconnect. retryUnmatched returns the number of frames received.
func (w *Worker) retryUnmatched() (frames int) {
	const maxBursts = 32 // more than a receive ring holds
	for count := burstSize; count >= burstSize && frames < maxBursts*burstSize; frames += count {
		count = w.receive(w.netifs[port.Interconnect])
		w.processBurst()
	}
	w.reinjected, w.unmatched = append(w.reinjected, w.unmatched...), w.unmatched[:0]
	return frames
}

// translate replaces an address in a packet. For a first fragment, it remembers the new address for the later fragments.
func (w *Worker) translate(ip *inet.IP, packet []byte, from, to inet.Addr) {
	if ip.Fragment == inet.FirstFragment {
		w.forwarder.translatedFragments.add(ip.Piece(packet).Datagram, to, w.now)
	}
	w.counters.Events[link.EventTranslated]++
	ip.Translate(packet, from, to)
}

// announceConnection tells the other nodes of a new or renewed connection.
// All announcements have one flow hash, and so one source port, so that they keep their order.
func (w *Worker) announceConnection(connection balancer.Connection) {
	header := interconnect.Header{Kind: interconnect.Announcement, Hops: 1}
	w.copyToPeers(w.forwarder.balancer.AppendAnnouncement(w.scratch[:0], connection), &header, 0)
	w.announcementsPending = true
}

// receiveAnnouncement consumes another node's announcement of a connection.
func (w *Worker) receiveAnnouncement(sender uint8, packet port.Packet) {
	if err := w.forwarder.balancer.ReceiveAnnouncement(sender, packet.Bytes(), w.now); err != nil {
		w.drop(packet, link.DropMalformed)
	} else {
		w.free(packet)
	}
}
