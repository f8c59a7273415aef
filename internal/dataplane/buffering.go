package dataplane

import (
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// While a UE is idle, its FAR says to buffer (TS 29.244 clause 5.2.3). The first buffered packet is reported to the
// SMF, which pages the UE and then changes the FAR. This file puts packets into a session's buffer, and takes them
// out again in order. Every method here runs with that buffer locked.

// For each heartbeat, the first worker visits at most maxBuffersPerSweep buffers, and releases about maxPacketsPerSweep
// packets, so that its own forwarding is not held up.
// The second limit also holds for each poll's visits to the buffers whose session has changed.
const maxBuffersPerSweep, maxPacketsPerSweep = 256, 512

// bufferPacket moves a packet into its session's buffer. If the buffer is full, the new packet is dropped.
func (w *Worker) bufferPacket(pkt *packetState, program *tables.Program, rule *session.Rule, hash keyhash.Hash) {
	if pkt.endMarker {
		w.drop(pkt.data, link.DropUnsupported)
		return
	}
	w.reportDownlinkData(program.Buffer, program, rule, pkt.handedOver)
	buffered := tables.BufferedPacket{
		Content: pkt.data.Bytes(), Hash: hash, At: w.now, Discards: program.Discards,
		Direction: pkt.direction, Hops: pkt.hops, HandedOver: pkt.handedOver, Instance: pkt.instance,
		TEID: pkt.teid, QFI: pkt.qfi, InnerStart: pkt.innerStart, InnerEnd: pkt.innerEnd,
	}
	if added := w.tables.Buffers.Add(program.Buffer, buffered, &w.cluster.buffering); !added {
		w.drop(pkt.data, link.DropBufferFull)
		return
	}
	w.counters.Events[link.EventBuffered]++
	w.free(pkt.data)
}

// stateOf returns the state in which a buffered packet re-enters the slow path, without its data.
func stateOf(p *tables.BufferedPacket) packetState {
	return packetState{
		arrival: arrival{direction: p.Direction, hops: p.Hops, handedOver: p.HandedOver, instance: p.Instance, qfi: p.QFI},
		teid:    p.TEID, innerStart: p.InnerStart, innerEnd: p.InnerEnd,
	}
}

// reportDownlinkData has the control plane send a Downlink Data Report for the first packet of
// an idle period, if the rule asks for one. No report is needed if another node has already sent it.
func (w *Worker) reportDownlinkData(buffer *tables.Buffer, program *tables.Program, rule *session.Rule, alreadySent bool) {
	if !rule.Notify || buffer.Reported && buffer.ReportedPeriod == program.IdlePeriod {
		return
	}
	buffer.Reported, buffer.ReportedPeriod = true, program.IdlePeriod
	if !alreadySent { // if the notice is lost, the next packet tries again
		buffer.Reported = w.notify(link.Notice{Kind: link.DownlinkData, Owner: program.Owner, Rule: rule.ID, QFI: rule.QFI})
	}
}

// releaseBuffered applies a session's new program (its compiled PDRs) to the buffered packets, and sends the packets
// that the program no longer buffers. Those packets reach the driver before the buffer is unlocked, so that no other
// worker's packets can overtake them.
func (w *Worker) releaseBuffered(buffer *tables.Buffer, program *tables.Program) {
	if buffer.CheckedBy == program {
		return
	}
	buffer.CheckedBy = program
	if len(buffer.Packets) == 0 {
		return
	}
	w.tables.Buffers.RemoveFunc(buffer, func(buffered *tables.BufferedPacket) bool {
		if buffered.Discards != program.Discards {
			w.counters.Drops[link.DropBufferDiscarded]++
			return true
		}
		pkt := stateOf(buffered)
		if rule, _ := matchRule(program, &pkt, buffered.Content); rule != nil && rule.Action == session.Buffer {
			w.reportDownlinkData(buffer, program, rule, false)
			return false
		}
		if data, ok := w.allocateCopy(buffered.Content); ok {
			pkt.data = data
			w.applyProgram(&pkt, program, buffered.Hash)
		}
		return true
	})
	w.flushAll()
}

// reviewBuffer does what has become due for a buffer without a new packet: it
// releases, discards or hands over the packets, if their session has changed, gone or moved.
func (w *Worker) reviewBuffer(buffer *tables.Buffer) {
	if len(buffer.Packets) == 0 {
		return
	}
	program := w.tables.Program(buffer.Index)
	slot, handler := w.handlerOf(buffer.Packets[0].Hash)
	if program == nil || program.Buffer != buffer { // the session has been removed
		w.discardBuffered(buffer)
		return
	}
	w.releaseBuffered(buffer, program)
	switch {
	case len(buffer.Packets) == 0:
	case handler != w.cluster.Self && handler != failover.Nobody:
		w.handOverBuffered(buffer, uint8(slot), handler)
	case w.now-buffer.Packets[0].At > w.cluster.buffering.Timeout:
		// Paging has failed. The next packet starts afresh, with a report of its own.
		w.discardBuffered(buffer)
		buffer.Reported = false
	}
}

// handOverBuffered sends all of a buffer's packets to the node that now handles their session's slot (failover group).
func (w *Worker) handOverBuffered(buffer *tables.Buffer, slot uint8, handler failover.Node) {
	w.tables.Buffers.RemoveFunc(buffer, func(buffered *tables.BufferedPacket) bool {
		header := interconnect.Header{
			Kind:     interconnect.BufferedDownlink + buffered.Direction, // or BufferedUplink
			Hops:     interconnect.MaxHops,
			Slot:     slot,
			Instance: buffered.Instance,
		}
		if packet, ok := w.allocateCopy(buffered.Content); ok {
			w.sendToNode(packet, handler, &header, buffered.Hash.Lo)
		}
		return true
	})
}

// discardBuffered drops all of a buffer's packets.
func (w *Worker) discardBuffered(buffer *tables.Buffer) {
	w.counters.Drops[link.DropBufferDiscarded] += uint64(len(buffer.Packets))
	w.tables.Buffers.RemoveFunc(buffer, func(*tables.BufferedPacket) bool { return true })
}
