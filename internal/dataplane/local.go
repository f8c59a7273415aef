package dataplane

import (
	"errors"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// Each worker sends at most 1000 errors of each kind a second, in bursts of up to 50.
const (
	errorInterval = time.Millisecond
	errorBurst    = 50 * errorInterval
)

// receiveLocal takes an IP packet that is no subscriber's.
func (w *Worker) receiveLocal(l *netif, it *item, from inet.MAC) {
	ip, isLocal := &it.ip, w.isLocal(l, it.ip.Destination)
	if isLocal && ip.Fragment != inet.Whole && ip.Protocol != inet.ProtocolUDP && !w.reassemble(it) {
		return
	}
	if isLocal && l.id == port.Core && w.receiveAnswer(it) {
		return
	}
	message := ip.ICMP(it.packet.Bytes())
	if message == nil {
		w.drop(it.packet, link.DropNotForUs)
		return
	}
	if discovery, ok := inet.ParseND(ip, message, from); ok {
		w.free(it.packet)
		w.discover(l, discovery)
		return
	}
	if !isLocal || !ip.Family.IsEchoRequest(message) {
		w.drop(it.packet, link.DropNotForUs)
		return
	}
	w.counters.Events[link.EventPingAnswered]++
	it.packet.Strip(int(ip.HeaderLength) - ip.Family.HeaderSize()) // options are not echoed
	w.ipID++
	inet.PutEchoReply(it.packet.Bytes(), ip.Destination, ip.Source, uint16(w.ipID))
	// The way back is the way it came, which also serves link-local senders.
	w.replyTo.mac.Store(uint64(from))
	if from == 0 || from.IsGroup() {
		w.drop(it.packet, link.DropMartian)
	} else {
		w.sendFitting(l, it.packet, &w.replyTo, ip.Family.EtherType())
	}
}

// receiveSignalling takes a GTP-U message that carries no subscriber's packet.
func (w *Worker) receiveSignalling(it *item, udp inet.UDP, header gtpu.Header, err error) {
	switch {
	case errors.Is(err, gtpu.ErrUnsupportedExtension):
		if w.gtpuErrorLimit.take(w.now, errorInterval, errorBurst) {
			w.signal(it, gtpu.Port, gtpu.AppendSupportedExtensions(w.scratch[:0]))
		}
		w.drop(it.packet, link.DropUnsupported)
	case err != nil:
		w.drop(it.packet, link.DropMalformed)
	case header.Type == gtpu.EchoRequest:
		w.counters.Events[link.EventEchoAnswered]++
		w.signal(it, udp.SourcePort(), gtpu.AppendEchoResponse(w.scratch[:0], header.Sequence))
		w.free(it.packet)
	case header.Type == gtpu.EchoResponse:
		w.tellEveryNode(it, link.Notice{Kind: link.EchoAnswered, Tunnel: session.Tunnel{Peer: it.ip.Source}})
	case header.Type == gtpu.ErrorIndication:
		if teid, peer, err := gtpu.ParseErrorIndication(header.Payload(udp.Payload())); err == nil {
			w.tellEveryNode(it, link.Notice{Kind: link.ErrorIndicated, Tunnel: session.Tunnel{Peer: inet.AddrFrom(peer), TEID: teid}})
		} else {
			w.drop(it.packet, link.DropMalformed)
		}
	default:
		w.drop(it.packet, link.DropUnsupported)
	}
}

// tellEveryNode consumes a message whose ingress node cannot know whom it concerns.
func (w *Worker) tellEveryNode(it *item, notice link.Notice) {
	defer w.free(it.packet)
	if it.hops == 0 {
		if !w.signallingLimit.take(w.now, errorInterval, time.Second) {
			w.counters.Events[link.EventNoticeLost]++
			return
		}
		w.copyToPeers(it.packet.Bytes(), &interconnect.Header{Kind: interconnect.Uplink, Hops: 1}, it.ip.Source.Lo)
	}
	w.notify(notice)
}

func (w *Worker) indicateError(it *item) {
	if w.gtpuErrorLimit.take(w.now, errorInterval, errorBurst) {
		w.counters.Events[link.EventErrorIndicationSent]++
		w.signal(it, gtpu.Port, gtpu.AppendErrorIndication(w.scratch[:0], it.teid, it.ip.Destination.Netip()))
	}
}

// signal sends a GTP-U message to the sender of a tunnel packet.
func (w *Worker) signal(cause *item, destinationPort uint16, message []byte) {
	if !cause.ip.Source.Routable() {
		return
	}
	if packet, ok := w.clone(message); ok {
		w.sendUDP(w.netifs[port.Access], packet, cause.ip.Destination, cause.ip.Source, gtpu.Port, destinationPort)
	}
}

// bounce drops a subscriber's packet, and tells its sender why.
func (w *Worker) bounce(it *item, kind inet.ICMPError, mtu int) {
	defer w.drop(it.packet, [...]link.Drop{inet.TimeExceeded: link.DropTTL, inet.TooBig: link.DropTooBig}[kind])
	core, offender := w.cluster.instance(it.instance), it.packet.Bytes()
	source := w.netifs[port.Core].address[it.ip.Family]
	if core == nil || source.IsZero() || !it.ip.DeservesError(offender) || !w.icmpErrorLimits[kind].take(w.now, errorInterval, errorBurst) {
		return
	}
	packet, ok := w.allocate()
	if !ok {
		return
	}
	w.counters.Events[link.EventICMPErrorSent]++
	packet.Resize(inet.PutICMPError(packet.Room(), kind, mtu, source, it.ip.Source, offender))
	if it.direction == interconnect.Uplink {
		w.again = append(w.again, item{packet: packet, arrival: arrival{instance: it.instance, doubted: true}})
	} else if answer := (item{packet: packet, arrival: it.arrival}); answer.parseIP() && w.toService(&answer, nil) {
		w.route(core, packet, answer.ip.Destination)
	}
}
