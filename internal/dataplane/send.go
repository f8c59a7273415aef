package dataplane

import (
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// sendUDP puts UDP and IP headers in front of payload and routes it.
func (w *Worker) sendUDP(l *netif, payload port.Packet, source, destination inet.Addr, sourcePort, destinationPort uint16) {
	w.route(l, w.wrapUDP(l, payload, source, destination, sourcePort, destinationPort), destination)
}

func (w *Worker) wrapUDP(l *netif, payload port.Packet, source, destination inet.Addr, sourcePort, destinationPort uint16) port.Packet {
	family := destination.Family()
	packet := payload.Prepend(family.HeaderSize() + inet.UDPHeaderSize)
	udp := inet.PutUDP(packet[family.HeaderSize():], sourcePort, destinationPort)
	// All nodes send from one address, so their fragments' IDs may clash. The
	// checksum then keeps the receiver from joining the wrong ones.
	if family == inet.V6 || len(packet) > l.config.MTU {
		udp.Seal(source, destination)
	}
	w.ipID++
	inet.PutIP(packet, source, destination, inet.ProtocolUDP, uint16(w.ipID))
	return payload
}

// maxLoops is how often a packet may go through tunnels that end at the cluster itself.
const maxLoops = 3

// sendTunnel sends a GTP-U message to peer. That may be this cluster, as when it
// is both a subscriber's SGW and PGW; the outer hop limit then counts the loops.
func (w *Worker) sendTunnel(message port.Packet, peer inet.Addr, ttl uint8) {
	access, source := w.netifs[port.Access], w.cluster.gtpu[peer.Family()]
	switch {
	case source.IsZero():
		w.drop(message, link.DropNoRoute)
	case peer != source:
		w.sendUDP(access, message, source, peer, gtpu.Port, gtpu.Port)
	case ttl <= 1:
		w.drop(message, link.DropHopLimit)
	default:
		packet := w.wrapUDP(access, message, source, peer, gtpu.Port, gtpu.Port)
		inet.SetTTL(packet.Bytes(), min(ttl-1, maxLoops))
		w.again = append(w.again, item{packet: packet, arrival: arrival{direction: interconnect.Uplink}})
	}
}

// route sends an IP packet towards its destination, in fragments if it must.
func (w *Worker) route(l *netif, packet port.Packet, destination inet.Addr) {
	family := destination.Family()
	nextHop := l.gateway[family]
	if l.isOnLink(destination) {
		nextHop = w.exits[l.id].nextHops.find(l, destination)
	}
	if nextHop == nil {
		w.drop(packet, link.DropNoRoute)
		return
	}
	w.sendFitting(l, packet, nextHop, family.EtherType())
}

func (w *Worker) sendFitting(l *netif, packet port.Packet, nextHop *neighbour, etherType uint16) {
	if packet.Len() <= l.config.MTU {
		w.sendVia(l, packet, nextHop, etherType)
		return
	}
	w.counters.Events[link.EventFragmented]++
	w.ipID++
	for cutter := inet.NewFragmenter(packet.Bytes(), l.config.MTU, w.ipID); !cutter.Done(); {
		fragment, ok := w.allocate()
		if !ok {
			break
		}
		fragment.Resize(cutter.Next(fragment.Room()))
		w.sendVia(l, fragment, nextHop, etherType)
	}
	w.free(packet)
}

func (w *Worker) sendVia(l *netif, packet port.Packet, nextHop *neighbour, etherType uint16) {
	to := inet.MAC(nextHop.mac.Load())
	if to == 0 {
		w.awaitNeighbour(l, packet, nextHop, etherType)
		return
	}
	w.sendFrame(l, packet, to, etherType)
}

func (w *Worker) sendFrame(l *netif, packet port.Packet, to inet.MAC, etherType uint16) {
	frame := packet.Extended(l.headerSize)
	inet.Ethernet{Destination: to, Source: l.mac, VLAN: l.config.VLAN, Type: etherType}.Put(frame.Bytes()[:l.headerSize])
	if out := &w.exits[l.id]; out.add(frame) {
		w.flush(out)
	}
}

func (w *Worker) flush(out *exit) {
	if w.announced {
		w.announced = false
		w.flush(&w.exits[port.Interconnect])
	}
	if out.count > 0 {
		sent := w.queue.Send(out.link.id, out.frames[:out.count])
		w.counters.Sent[out.link.id] += uint64(sent)
		w.counters.Drops[link.DropSendFull] += uint64(int(out.count) - sent)
		out.count = 0
	}
}

func (w *Worker) flushAll() {
	for id := range w.exits {
		w.flush(&w.exits[id])
	}
}

// allocate counts a failure as the drop of the packet that was to be made.
func (w *Worker) allocate() (port.Packet, bool) {
	packet, ok := w.queue.Allocate()
	if !ok {
		w.counters.Drops[link.DropNoBuffer]++
	}
	return packet, ok
}

// clone copies content into a fresh packet.
func (w *Worker) clone(content []byte) (port.Packet, bool) {
	packet, ok := w.allocate()
	if ok {
		packet.Resize(copy(packet.Room(), content))
	}
	return packet, ok
}

func (w *Worker) free(packet port.Packet) {
	w.freed[0] = packet
	w.queue.Free(w.freed[:])
}
