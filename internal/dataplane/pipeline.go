package dataplane

import (
	"slices"
	"unsafe"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// This file has the stages that a burst goes through: parse, hash each packet's key (its TEID or UE address), steer,
// look up in the FIB, and forward. To steer is to find a packet's node: the global partition table (GPT) maps the hash
// to a slot, a group of sessions that fail over together, and one node handles each slot.

// parseFrames adds the UEs' packets among some frames of one link to the burst, and disposes of the other frames.
// It offers each frame to the fast path first.
func (w *Worker) parseFrames(nif *netif, frames []port.Packet) {
	// A node that stands in for a failed node has more addresses on the core link than the fast path checks for.
	standsIn := w.view.Claims&^failover.SetOf(w.cluster.Self) != 0
	slowPathOnly := w.forceSlowPath || nif.id == port.Core && standsIn
	for _, frame := range frames {
		parsed := false
		if nif.fastHeader.matches(frame.Bytes()) && !slowPathOnly {
			// A packet from the access or core link has made 0 hops over the interconnect.
			switch packet := frame.Stripped(nif.headerSize); nif.id {
			case port.Access:
				parsed = w.fastParseUplink(packet, 0)
			case port.Core:
				parsed = w.fastParseDownlink(packet, 0)
			default:
				parsed = w.fastParseInterconnect(nif, packet)
			}
		}
		if !parsed {
			w.slowParse(nif, frame)
		}
	}
}

// processBurst takes the parsed packets through the remaining stages, and leaves the burst empty.
func (w *Worker) processBurst() {
	b := &w.burst
	count := int(b.count)
	b.count = 0
	if count == 0 {
		return
	}
	w.lastPacketAt = w.now
	if !w.view.Current || w.now < w.resumeAt { // the tables may be out of date
		for i := range count {
			w.drop(b.packets[i].data, link.DropNotCurrent)
		}
		return
	}
	w.tx[port.Access].beginBurst(w.forceSlowPath)
	w.tx[port.Core].beginBurst(w.forceSlowPath)
	w.tables.Hasher.SumBatch(b.keys[:count], b.hashes[:])
	count = w.steer(count)
	w.tables.FIB.LookupBatch(b.hashes[:count], b.entries[:], b.found[:])
	w.forwardLocal(count)
}

// steer sends the packets of other nodes' sessions to those nodes, and returns how many are left for this node.
// A packet that has crossed the interconnect already stays, whatever this node's GPT says, so packets cannot loop.
func (w *Worker) steer(count int) (local int) {
	b := &w.burst
	if b.packets[0].hops > 0 { // the first packet speaks for all, since a burst comes from one link
		copy(b.local[:count], allLocal[:])
		return count
	}
	w.tables.GPT.LookupBatch(b.hashes[:count], b.slots[:])
	local = b.partition(count, &w.view.Steer, w.cluster.Self)
	if local == count {
		return local
	}
	for _, i := range b.remote[:count-local] {
		pkt, slot := &b.packets[i], uint8(b.slots[i])
		w.sendToNode(pkt.data, w.view.Steer[slot], pkt.interconnectHeader(slot), b.hashes[i].Lo)
	}
	for position, i := range b.local[:local] {
		b.hashes[position] = b.hashes[i]
	}
	return local
}

// handlerOf returns the slot of one key, and the node that handles the slot.
// If the GPT knows that no session has the key, the handler is this node.
func (w *Worker) handlerOf(hash keyhash.Hash) (slot gpt.Value, handler failover.Node) {
	slot = w.tables.GPT.Lookup(hash)
	if slot == gpt.Absent {
		return slot, w.cluster.Self
	}
	return slot, w.view.Steer[uint8(slot)]
}

// forwardLocal forwards this node's packets by their FIB entries. It offers each packet to the fast path first.
func (w *Worker) forwardLocal(count int) {
	b, meters := &w.burst, w.tables.Meters()
	entries := b.entries[:count]
	for i := range entries {
		index := entries[i].Meter % tables.MaxSessions
		if entries[i].Action == session.PassOn {
			index = 0 // another node counts the packet, so its counters need not cost a cache miss here
		}
		b.meters[i] = unsafe.Pointer(&meters[entries[i].Direction&1][index])
	}
	prefetchedUntil := 0 // the compiled PDRs of the packets before this position have been prefetched
	for i := range entries {
		prefetch.Ahead(b.meters[:count], i)
		pkt, entry, meter := &b.packets[b.local[i]], &entries[i], (*tables.Meter)(b.meters[i])
		if !b.found[i] {
			w.handleFIBMiss(pkt, b.hashes[i])
			continue
		}
		sent := false
		switch entry.Action { // the argument 0 says that no service's address is to be translated
		case session.ToAccess:
			sent = w.fastEncapsulate(pkt, entry, meter, 0)
		case session.ToCore:
			sent = w.fastDecapsulate(pkt, entry, meter, 0)
		}
		if sent {
			continue
		}
		if i >= prefetchedUntil && pkt.needsProgram(entry) {
			prefetchedUntil = w.prefetchPrograms(i, count)
		}
		if w.services != nil {
			if deferred := w.deferToBalancer(pkt, i); deferred {
				continue
			}
		}
		w.slowForward(pkt, entry, b.hashes[i])
	}
	if len(w.serviceBurst.packets) > 0 {
		w.forwardDeferred()
	}
}

// processReinjected takes the packets in w.reinjected through the pipeline, and any more that those cause.
func (w *Worker) processReinjected() {
	for len(w.reinjected) > 0 {
		count := min(len(w.reinjected), burstSize)
		for i := range count {
			pkt := &w.burst.packets[w.burst.count]
			*pkt = w.reinjected[i]
			pkt.parseIP()
			if pkt.direction == interconnect.Uplink {
				w.parseGTPU(pkt)
			} else {
				w.pushDownlink(pkt)
			}
		}
		w.reinjected = slices.Delete(w.reinjected, 0, count)
		w.processBurst()
	}
}
