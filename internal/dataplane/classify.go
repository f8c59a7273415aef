package dataplane

import (
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// This file handles the packets of PFCP sessions on the slow path. It finds a packet's PDR in the session's program
// (its compiled PDRs), and does what the PDR's FAR says (TS 29.244 clause 5.2.1).

// classify forwards, buffers or drops a packet by its session's current program. index is the session's index in the
// tables, and hash is the hash of the packet's lookup key.
func (w *Worker) classify(pkt *packetState, index uint32, hash keyhash.Hash) {
	program := w.tables.Program(index)
	// If the session has a buffer, its packets are handled under the buffer's lock, so that they keep their order.
	for program != nil && program.Buffer != nil {
		buffer := program.Buffer
		buffer.Lock()
		program = w.tables.Program(index) // it may have been replaced while this worker waited for the lock
		if program != nil && program.Buffer == buffer {
			w.releaseBuffered(buffer, program)
			w.applyProgram(pkt, program, hash)
			buffer.Unlock()
			return
		}
		buffer.Unlock()
	}
	if program == nil { // the session was removed after the FIB lookup
		w.drop(pkt.data, link.DropUnknownSession)
		return
	}
	w.applyProgram(pkt, program, hash)
}

// matchRule returns the first PDR that matches a packet, whose bytes are in content. If none
// matches, wrongAddress says whether some PDR failed only because of the UE's address.
func matchRule(program *tables.Program, pkt *packetState, content []byte) (rule *session.Rule, wrongAddress bool) {
	packet := session.Packet{
		Tunnelled: pkt.direction == interconnect.Uplink,
		TEID:      pkt.teid,
		QFI:       pkt.qfi,
		Instance:  pkt.instance,
		Bytes:     pkt.inner(content),
	}
	var ip inet.IP
	if isIP := ip.Parse(packet.Bytes); isIP {
		packet.IP = &ip
	}
	return program.Match(&packet)
}

// applyProgram consumes a packet by the action of its PDR. The caller has locked the program's buffer, if there is one.
func (w *Worker) applyProgram(pkt *packetState, program *tables.Program, hash keyhash.Hash) {
	rule, wrongAddress := matchRule(program, pkt, pkt.data.Bytes())
	switch {
	case wrongAddress:
		w.drop(pkt.data, link.DropSpoofed)
		return
	case rule == nil:
		w.drop(pkt.data, link.DropNoRule)
		return
	}
	v := verdict{&rule.Entry, w.tables.Meter(rule.Direction, program.Index), program, rule}
	switch rule.Action {
	case session.ToAccess:
		w.encapsulate(pkt, v)
	case session.ToCore:
		pkt.instance = rule.Instance
		w.decapsulate(pkt, v)
	case session.Relay:
		w.relay(pkt, v)
	case session.Buffer:
		w.bufferPacket(pkt, program, rule, hash)
	case session.GateClosed:
		w.drop(pkt.data, link.DropGateClosed)
	case session.OverQuota:
		w.drop(pkt.data, link.DropOverQuota)
	default:
		w.drop(pkt.data, link.DropByRule)
	}
}
