package dataplane

import (
	"math/bits"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// handleFIBMiss consumes a packet whose key, with the given hash, is not in the FIB. A downlink packet may still match
// a framed route. Otherwise, only the node that would handle the session may conclude that there is none, and
// send an Error Indication. If the global partition table knows that no session has the key, the node that received the
// packet from the router concludes so.
func (w *Worker) handleFIBMiss(pkt *packetState, hash keyhash.Hash) {
	slot, handler := w.handlerOf(hash)
	isHandler := handler == w.cluster.Self
	if pkt.direction == interconnect.Downlink && (isHandler || pkt.hops > 0) {
		if routed := w.tryFramedRoutes(pkt); routed {
			return
		}
	}
	if !isHandler {
		w.drop(pkt.data, link.DropMisrouted)
		return
	}
	// A G-PDU with TEID 0 gets no Error Indication (TS 29.281 clause 7.3.1), and only a node that takes traffic sends
	// any.
	if pkt.direction == interconnect.Uplink && pkt.teid != 0 && !pkt.endMarker && w.view.Uses.Has(w.cluster.Self) {
		pkt.parseIP()
		w.sendErrorIndication(pkt)
	}
	if slot == gpt.Absent && pkt.hops == 0 {
		w.counters.Events[link.EventFiltered]++
	}
	w.drop(pkt.data, link.DropUnknownSession)
}

// tryFramedRoutes consumes a downlink packet and reports true if the packet is for a network behind a UE. It tries one
// FIB lookup for each prefix length in use, longest first. Every node has all sessions with framed routes, and looks only
// after the address has missed. So other packets pay nothing for routes, and no route can take a UE's own address.
func (w *Worker) tryFramedRoutes(pkt *packetState) bool {
	pkt.parseIP()
	for lengths := w.tables.RouteLengths(pkt.ip.Family); lengths != 0; {
		length := bits.Len64(lengths) - 1
		lengths &^= 1 << length
		hash := w.tables.Hasher.Sum(session.InInstance(session.RouteKey(pkt.ip.Destination, uint8(length)), pkt.instance))
		entry, found := w.tables.FIB.Lookup(hash)
		if !found {
			continue
		}
		if slot, handler := w.handlerOf(hash); handler != w.cluster.Self && pkt.hops < interconnect.MaxHops {
			w.passOn(pkt, uint8(slot), hash)
		} else if ok := w.translateFromBackend(pkt); ok {
			w.classify(pkt, entry.Meter, hash)
		}
		return true
	}
	return false
}
