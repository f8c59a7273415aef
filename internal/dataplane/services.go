package dataplane

import (
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// A packet's handling node translates between a service's address and a back end's, at the edge
// towards the core. So a session's rules, and a subscriber, see only the service's.

// balanced has a burst's packets to services and from back ends. They go after the others, and together.
type balanced struct {
	packets []putOff
	flows   []inet.Flow
	scratch balancer.Burst
}

type putOff struct {
	position uint8 // among this node's packets
	isPlain  bool  // as far as the balancer goes
}

// putOff goes by the address alone, so a flow's packets keep their order.
func (w *Worker) putOff(it *item, position int) bool {
	ip, packet, isUplink := &it.ip, it.inner(it.packet.Bytes()), it.direction == interconnect.Uplink
	if !ip.Parse(packet) || isUplink && w.services.Service(ip.Destination) == nil || !isUplink && !w.services.IsBackend(ip.Source) {
		return false
	}
	flow, isError, ok := ip.Flow(packet)
	if !isUplink {
		flow = flow.Reversed()
	}
	later := &w.balanced
	later.packets = append(later.packets, putOff{uint8(position), ok && !isError && ip.Family == inet.V4 && it.instance == 0})
	later.flows = append(later.flows, flow)
	return true
}

// handlePutOff gives the packets of known connections another try at the plain path.
func (w *Worker) handlePutOff() {
	b, later := &w.burst, &w.balanced
	for n, other := range w.forwarder.balancer.Translations(w.services, later.flows, &later.scratch, w.now) {
		i := later.packets[n].position
		it, entry, m := &b.items[b.order[i]], &b.entries[i], (*meter)(b.meters[i])
		switch isPlain := later.packets[n].isPlain && !other.IsZero(); {
		case isPlain && entry.Action == session.ToAccess && w.plainDownlink(it, entry, m, other.Uint32()):
		case isPlain && entry.Action == session.ToCore && w.plainUplink(it, entry, m, other.Uint32()):
		default:
			w.carryOut(it, entry, b.hashes[i])
		}
	}
	later.packets, later.flows = later.packets[:0], later.flows[:0]
}

var dropFor = [...]link.Drop{
	balancer.Unknown:   link.DropNoConnection,
	balancer.NoBackend: link.DropNoBackend,
	balancer.Full:      link.DropServiceFull,
}

// toService gives a parsed packet its back end, if it is for a service. It reports false if it dropped it.
// The sender is nil for an error of the gateway's own, which alone may be about anybody's connection.
func (w *Worker) toService(it *item, sender *verdict) bool {
	ip, packet := &it.ip, it.packet.Bytes()
	pool := w.services.Service(ip.Destination)
	if pool == nil || it.instance != 0 {
		return true
	}
	backend, outcome := inet.Addr{}, balancer.Unknown
	if ip.Fragment == inet.LaterFragment {
		if backend, _ = w.forwarder.translations.find(ip.Piece(packet).Datagram, w.now); !backend.IsZero() {
			outcome = balancer.Known
		}
	} else if flow, isError, ok := ip.Flow(packet); ok && flow.Destination == pool.Address &&
		(!isError || sender == nil || sender.owns(flow.Source)) {
		if backend, outcome = w.forwarder.balancer.Forward(w.services, pool, flow, !isError, w.now); outcome == balancer.Learned {
			w.announceConnection(balancer.Connection{Flow: flow, Backend: backend})
		}
	}
	if outcome > balancer.Learned {
		w.drop(it.packet, dropFor[outcome])
		return false
	}
	w.translate(ip, packet, pool.Address, backend)
	return true
}

// fromService gives a downlink packet its service's address, if it belongs to a connection
// of one. It reports false if it has put the packet aside.
func (w *Worker) fromService(it *item) bool {
	if w.services == nil || it.direction != interconnect.Downlink || it.instance != 0 || !it.parseIP() {
		return true
	}
	ip, packet := &it.ip, it.packet.Bytes()
	flow, _, ok := ip.Flow(packet)
	if !w.services.IsBackend(flow.Source) || !ok && ip.Fragment != inet.LaterFragment {
		return true
	}
	var service inet.Addr
	if !ok {
		service, _ = w.forwarder.translations.find(ip.Piece(packet).Datagram, w.now)
	} else if connection, outcome := w.forwarder.balancer.Reply(w.services, flow, w.now); outcome != balancer.Unknown {
		if service = connection.Destination; outcome == balancer.Learned {
			w.announceConnection(connection)
		}
	}
	switch {
	case !service.IsZero():
		w.translate(ip, packet, flow.Source, service)
	case it.hops == 0 && !it.doubted && len(w.netifs) > int(port.Interconnect):
		it.doubted = true
		w.doubtful = append(w.doubtful, *it)
		return false
	}
	return true
}

// settleDoubts gives packets from back ends that matched no connection another try. If another node
// took the request, as around a move or a failover, its announcement may still be waiting to be read.
func (w *Worker) settleDoubts() (frames int) {
	const mostBursts = 32 // more than a receive ring holds
	for count := burstSize; count >= burstSize && frames < mostBursts*burstSize; frames += count {
		count = w.receive(w.netifs[port.Interconnect])
		w.process()
	}
	w.again, w.doubtful = append(w.again, w.doubtful...), w.doubtful[:0]
	return frames
}

func (w *Worker) translate(ip *inet.IP, packet []byte, old, updated inet.Addr) {
	if ip.Fragment == inet.FirstFragment {
		w.forwarder.translations.leave(ip.Piece(packet).Datagram, updated, w.now)
	}
	w.counters.Events[link.EventTranslated]++
	ip.Translate(packet, old, updated)
}

// announceConnection uses one source port, so that announcements keep their order.
func (w *Worker) announceConnection(c balancer.Connection) {
	header := interconnect.Header{Kind: interconnect.Announcement, Hops: 1}
	w.copyToPeers(w.forwarder.balancer.AppendAnnouncement(w.scratch[:0], c), &header, 0)
	w.announced = true
}

func (w *Worker) receiveAnnouncement(sender uint8, packet port.Packet) {
	if w.forwarder.balancer.Hear(sender, packet.Bytes(), w.now) != nil {
		w.drop(packet, link.DropMalformed)
	} else {
		w.free(packet)
	}
}
