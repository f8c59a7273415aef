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

// This file reassembles fragmented GTP-U packets. ECMP may send the fragments of one packet to different nodes, and
// only the first fragment shows the TEID. All fragments must reach the node that handles the session, and none may
// cross the interconnect twice. So the node that receives the first fragment looks the TEID up in the global partition
// table, and remembers the result. A later fragment that enters at the same node follows the first. Any other is copied
// to all nodes.

const (
	maxPartialDatagrams = 2048
	reassemblyTimeout   = 500 * time.Millisecond
	// maxTunnelHeaders is the room for UDP and GTP-U with its extensions, around a full-size packet.
	maxTunnelHeaders = 96
)

// reassembly is a node's state for IP reassembly. All workers share it, since RSS may separate a packet's fragments too.
type reassembly struct {
	mutex       sync.Mutex // guards reassembler
	reassembler *inet.Reassembler
	handlers    fragmentCache[failover.Node] // the node to which each recent first fragment was sent
}

func newReassembly(mtu int) *reassembly {
	return &reassembly{reassembler: inet.NewReassembler(maxPartialDatagrams, mtu+maxTunnelHeaders, reassemblyTimeout)}
}

// receiveFragment consumes a fragment of a UDP packet for the cluster's GTP-U address.
func (w *Worker) receiveFragment(pkt *packetState) {
	if pkt.hops == 0 {
		piece := pkt.ip.Piece(pkt.data.Bytes())
		header := interconnect.Header{Kind: interconnect.Fragment, Hops: 1}
		handler, known := w.steerFragment(pkt, piece)
		switch {
		case !known:
			w.copyToPeers(pkt.data.Bytes(), &header, piece.Source.Lo)
		case handler != w.cluster.Self:
			w.sendToNode(pkt.data, handler, &header, piece.Source.Lo)
			return
		}
	}
	if complete := w.reassemble(pkt); !complete {
		return
	}
	// The checksum is the only proof that the right fragments were joined, and parseGTPU verifies it only if hops is 0.
	if udp := inet.ParseUDP(pkt.ip.Payload(pkt.data.Bytes())); pkt.hops > 0 && udp != nil && !udp.ChecksumOK(&pkt.ip) {
		w.drop(pkt.data, link.DropBadChecksum)
		return
	}
	w.parseGTPU(pkt)
}

// steerFragment returns the node that reassembles a fragment's packet. For a first fragment, it remembers the answer.
func (w *Worker) steerFragment(pkt *packetState, piece inet.Piece) (handler failover.Node, known bool) {
	handlers := &w.forwarder.reassembly.handlers
	if pkt.ip.Fragment == inet.LaterFragment {
		return handlers.find(piece.Datagram, w.now)
	}
	handler = w.cluster.Self
	if udp := pkt.ip.Payload(pkt.data.Bytes()); len(udp) >= inet.UDPHeaderSize+gtpu.MinHeaderSize && w.view.Current {
		teid := binary.BigEndian.Uint32(udp[inet.UDPHeaderSize+4:])
		_, handler = w.handlerOf(w.tables.Hasher.Sum(session.TunnelKey(teid)))
	}
	handlers.add(piece.Datagram, handler, w.now)
	return handler, true
}

// reassemble consumes a fragment. If that completes a packet, it reports true, and pkt is then the whole packet.
func (w *Worker) reassemble(pkt *packetState) (complete bool) {
	r, ip := w.forwarder.reassembly, pkt.ip
	r.mutex.Lock()
	defer r.mutex.Unlock()
	payload, ok := r.reassembler.Add(ip.Piece(pkt.data.Bytes()), ip.Payload(pkt.data.Bytes()), w.now)
	w.free(pkt.data)
	if !ok {
		w.counters.Drops[link.DropBadFragment]++
	}
	if payload == nil {
		return false
	}
	pkt.data, ok = w.allocate()
	if !ok {
		return false
	}
	w.counters.Events[link.EventReassembled]++
	pkt.data.Resize(ip.Family.HeaderSize() + copy(pkt.data.Room()[ip.Family.HeaderSize():], payload))
	inet.PutIP(pkt.data.Bytes(), ip.Source, ip.Destination, ip.Protocol, 0)
	if valid := pkt.parseIP(); !valid || pkt.ip.Fragment != inet.Whole { // fragments within fragments are refused
		w.drop(pkt.data, link.DropBadFragment)
		return false
	}
	return true
}

// expireFragments gives up on the packets that are still incomplete after reassemblyTimeout, and counts them.
func (w *Worker) expireFragments() {
	r := w.forwarder.reassembly
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.reassembler.Expire(w.now)
	w.counters.Drops[link.DropReassembly] += r.reassembler.Abandoned
	r.reassembler.Abandoned = 0
}
