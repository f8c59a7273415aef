package dataplane

import (
	"context"
	"errors"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// This file receives and sends the GTP-U messages that carry no UE's packet (TS 29.281 clause 7).

// receiveSignalling consumes a GTP-U message that is neither a G-PDU nor an End Marker, or whose
// header gave the error parseErr.
func (w *Worker) receiveSignalling(pkt *packetState, udp inet.UDP, header gtpu.Header, parseErr error) {
	switch {
	case errors.Is(parseErr, gtpu.ErrUnsupportedExtension): // TS 29.281 clause 7.2.3
		if allowed := w.gtpuErrorLimit.Take(w.now, errorInterval, errorBurst); allowed {
			w.replyGTPU(pkt, gtpu.Port, gtpu.AppendSupportedExtensions(w.scratch[:0]))
		}
		w.drop(pkt.data, link.DropUnsupported)
	case parseErr != nil:
		w.drop(pkt.data, link.DropMalformed)
	case header.Type == gtpu.EchoRequest: // TS 29.281 clause 7.2.2
		w.counters.Events[link.EventEchoAnswered]++
		w.replyGTPU(pkt, udp.SourcePort(), gtpu.AppendEchoResponse(w.scratch[:0], header.Sequence))
		w.free(pkt.data)
	case header.Type == gtpu.EchoResponse:
		w.notifyAllNodes(pkt, link.Notice{Kind: link.EchoAnswered, Tunnel: session.Tunnel{Peer: pkt.ip.Source}})
	case header.Type == gtpu.ErrorIndication:
		if teid, peer, err := gtpu.ParseErrorIndication(header.Payload(udp.Payload())); err == nil {
			w.notifyAllNodes(pkt, link.Notice{Kind: link.ErrorIndicated, Tunnel: session.Tunnel{Peer: inet.AddrFrom(peer), TEID: teid}})
		} else {
			w.drop(pkt.data, link.DropMalformed)
		}
	default:
		w.drop(pkt.data, link.DropUnsupported)
	}
}

// notifyAllNodes consumes a message, and gives the control plane a notice of it. The node that receives the message
// cannot know which node has the session or path concerned, so it also copies the message to all others, up to 1000
// times a second.
func (w *Worker) notifyAllNodes(pkt *packetState, notice link.Notice) {
	defer w.free(pkt.data)
	if pkt.hops == 0 {
		if allowed := w.signallingLimit.Take(w.now, errorInterval, time.Second); !allowed {
			w.counters.Events[link.EventNoticeLost]++
			return
		}
		w.copyToPeers(pkt.data.Bytes(), &interconnect.Header{Kind: interconnect.Uplink, Hops: 1}, pkt.ip.Source.Lo)
	}
	w.notify(notice)
}

// sendErrorIndication tells the sender of a G-PDU that its TEID is unknown (TS 29.281 clause 7.3.1), within a rate limit.
func (w *Worker) sendErrorIndication(cause *packetState) {
	if allowed := w.gtpuErrorLimit.Take(w.now, errorInterval, errorBurst); allowed {
		w.counters.Events[link.EventErrorIndicationSent]++
		w.replyGTPU(cause, gtpu.Port, gtpu.AppendErrorIndication(w.scratch[:0], cause.teid, cause.ip.Destination.Netip()))
	}
}

// replyGTPU sends a GTP-U message to the sender of the packet cause.
func (w *Worker) replyGTPU(cause *packetState, destinationPort uint16, message []byte) {
	if !cause.ip.Source.Routable() {
		return
	}
	if packet, ok := w.allocateCopy(message); ok {
		w.sendUDP(w.netifs[port.Access], packet, cause.ip.Destination, cause.ip.Source, gtpu.Port, destinationPort)
	}
}

// sendEndMarker has the first worker send an End Marker (TS 29.281 clause 7.3.2).
// The marker follows the tunnel's last packet if the caller has first waited, with quiesce, for the packets in flight.
func (f *Forwarder) sendEndMarker(ctx context.Context, tunnel session.Tunnel, qfi uint8) error {
	return f.queueOrder(ctx, func(w *Worker) {
		w.counters.Events[link.EventEndMarkerSent]++
		w.sendSignalling(gtpu.AppendEndMarker(w.scratch[:0], tunnel.TEID, qfi), tunnel.Peer)
	})
}

// sendEcho has the first worker send an Echo Request (TS 29.281 clause 7.2.1). The response becomes a notice.
func (f *Forwarder) sendEcho(ctx context.Context, peer inet.Addr, sequence uint16) error {
	return f.queueOrder(ctx, func(w *Worker) { w.sendSignalling(gtpu.AppendEchoRequest(w.scratch[:0], sequence), peer) })
}

// sendSignalling sends a GTP-U message that this node originates.
func (w *Worker) sendSignalling(message []byte, peer inet.Addr) {
	if packet, ok := w.allocateCopy(message); ok {
		w.sendGTPU(packet, peer, inet.DefaultTTL)
	}
}
