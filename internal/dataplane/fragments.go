package dataplane

import (
	"encoding/binary"
	"sync"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// ECMP may hand the fragments of one tunnel packet to different nodes, and only
// the first shows the TEID. They meet at the session's handling node, and none
// crosses twice: the first goes by the GPT and leaves a note; a later one follows
// the note if it came to the same node, and otherwise is copied to all.

const (
	maxPartialDatagrams = 2048
	reassemblyTimeout   = 500 * time.Millisecond
	// maxTunnelHeaders is UDP and GTP-U with its extensions, around a full-size packet.
	maxTunnelHeaders = 96
)

// fragments is shared by all workers, since RSS may part the fragments too.
type fragments struct {
	mutex       sync.Mutex
	reassembler *inet.Reassembler
	meetings    notes[failover.Node]
}

func newFragments(mtu int) *fragments {
	return &fragments{reassembler: inet.NewReassembler(maxPartialDatagrams, mtu+maxTunnelHeaders, reassemblyTimeout)}
}

// receiveFragment takes a fragment of UDP for the cluster's GTP-U address.
func (w *Worker) receiveFragment(it *item) {
	if it.hops == 0 {
		piece := it.ip.Piece(it.packet.Bytes())
		header := interconnect.Header{Kind: interconnect.Fragment, Hops: 1}
		switch node, known := w.meetingPlace(it, piece); {
		case !known:
			w.copyToPeers(it.packet.Bytes(), &header, piece.Source.Lo)
		case node != w.cluster.Self:
			w.cross(it.packet, node, &header, piece.Source.Lo)
			return
		}
	}
	if !w.reassemble(it) {
		return
	}
	// The checksum is the only proof that the right fragments were joined.
	if udp := inet.ParseUDP(it.ip.Payload(it.packet.Bytes())); it.hops > 0 && udp != nil && !udp.ChecksumOK(&it.ip) {
		w.drop(it.packet, link.DropBadChecksum)
		return
	}
	w.parseTunnel(it)
}

// meetingPlace returns the node at which a fragment's datagram comes together.
func (w *Worker) meetingPlace(it *item, piece inet.Piece) (node failover.Node, known bool) {
	meetings := &w.forwarder.fragments.meetings
	if it.ip.Fragment == inet.LaterFragment {
		return meetings.find(piece.Datagram, w.now)
	}
	node = w.cluster.Self
	if start := it.ip.Payload(it.packet.Bytes()); len(start) >= inet.UDPHeaderSize+gtpu.MinHeaderSize && w.view.Current {
		key := session.TunnelKey(binary.BigEndian.Uint32(start[inet.UDPHeaderSize+4:]))
		_, node = w.handlerOf(w.tables.hasher.Sum(key))
	}
	meetings.leave(piece.Datagram, node, w.now)
	return node, true
}

// reassemble consumes a fragment. If that completes a datagram, it reports true
// and the item is the whole packet.
func (w *Worker) reassemble(it *item) bool {
	f, ip := w.forwarder.fragments, it.ip
	f.mutex.Lock()
	defer f.mutex.Unlock()
	payload, ok := f.reassembler.Add(ip.Piece(it.packet.Bytes()), ip.Payload(it.packet.Bytes()), w.now)
	w.free(it.packet)
	if !ok {
		w.counters.Drops[link.DropBadFragment]++
	}
	if payload == nil {
		return false
	}
	if it.packet, ok = w.allocate(); !ok {
		return false
	}
	w.counters.Events[link.EventReassembled]++
	it.packet.Resize(ip.Family.HeaderSize() + copy(it.packet.Room()[ip.Family.HeaderSize():], payload))
	inet.PutIP(it.packet.Bytes(), ip.Source, ip.Destination, ip.Protocol, 0)
	if !it.parseIP() || it.ip.Fragment != inet.Whole { // fragments within fragments
		w.drop(it.packet, link.DropBadFragment)
		return false
	}
	return true
}

func (w *Worker) expireFragments() {
	f := w.forwarder.fragments
	f.mutex.Lock()
	defer f.mutex.Unlock()
	f.reassembler.Expire(w.now)
	w.counters.Drops[link.DropReassembly] += f.reassembler.Abandoned
	f.reassembler.Abandoned = 0
}
