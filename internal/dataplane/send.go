package dataplane

import (
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/neighbor"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// This file is the slow path's way out, one layer after another: GTP-U, UDP, routing, fragmentation and Ethernet.
// Each method that sends consumes its packet.

// maxLoops is how often a packet may go through GTP-U tunnels that end at the cluster itself.
const maxLoops = 3

// sendGTPU sends a GTP-U message to a peer. The peer may be this cluster, as when it is both a UE's SGW and PGW. The
// message then re-enters the pipeline, and ttl, the outer TTL with which it arrived, ends any loop.
func (w *Worker) sendGTPU(message port.Packet, peer inet.Addr, ttl uint8) {
	access, self := w.netifs[port.Access], w.cluster.gtpu[peer.Family()]
	switch {
	case self.IsZero():
		w.drop(message, link.DropNoRoute)
	case peer != self:
		w.sendUDP(access, message, self, peer, gtpu.Port, gtpu.Port)
	case ttl <= 1:
		w.drop(message, link.DropHopLimit)
	default:
		packet := w.addUDPAndIP(access, message, self, peer, gtpu.Port, gtpu.Port)
		inet.SetTTL(packet.Bytes(), min(ttl-1, maxLoops))
		w.reinjected = append(w.reinjected, packetState{data: packet, arrival: arrival{direction: interconnect.Uplink}})
	}
}

// sendUDP puts UDP and IP headers in front of a payload, and routes the packet.
func (w *Worker) sendUDP(nif *netif, payload port.Packet, source, destination inet.Addr, sourcePort, destinationPort uint16) {
	w.route(nif, w.addUDPAndIP(nif, payload, source, destination, sourcePort, destinationPort), destination)
}

// addUDPAndIP returns a payload with UDP and IP headers in front, for sending on nif.
func (w *Worker) addUDPAndIP(nif *netif, payload port.Packet, from, to inet.Addr, sourcePort, destinationPort uint16) port.Packet {
	family := to.Family()
	packet := payload.Prepend(family.HeaderSize() + inet.UDPHeaderSize)
	udp := inet.PutUDP(packet[family.HeaderSize():], sourcePort, destinationPort)
	// IPv4 gets a UDP checksum only if the packet will be fragmented. All nodes send from one address, so
	// their fragments' IDs may clash, and the checksum then keeps the receiver from joining the wrong ones.
	if family == inet.V6 || len(packet) > nif.config.MTU {
		udp.SetChecksum(from, to)
	}
	w.ipID++
	inet.PutIP(packet, from, to, inet.ProtocolUDP, uint16(w.ipID))
	return payload
}

// route sends an IP packet to its destination if that is on the link, and otherwise to the link's gateway.
func (w *Worker) route(nif *netif, packet port.Packet, destination inet.Addr) {
	family := destination.Family()
	var nextHop *neighbor.Entry
	switch {
	case !nif.isOnLink(destination):
		nextHop = nif.gateway[family]
	case nif.instance != 0: // the worker's cache is for the default instance, which may have the same addresses
		nextHop = nif.neighbors.FindOrAdd(destination)
	default:
		nextHop = w.tx[nif.id].neighbors.FindOrAdd(&nif.neighbors, destination)
	}
	if nextHop == nil {
		w.drop(packet, link.DropNoRoute)
		return
	}
	w.sendIP(nif, packet, nextHop, family.EtherType())
}

// sendIP sends an IP packet to a next hop, in fragments if it exceeds the link's MTU.
func (w *Worker) sendIP(nif *netif, packet port.Packet, nextHop *neighbor.Entry, etherType uint16) {
	if packet.Len() <= nif.config.MTU {
		w.sendToNeighbor(nif, packet, nextHop, etherType)
		return
	}
	w.counters.Events[link.EventFragmented]++
	w.ipID++
	for fragmenter := inet.NewFragmenter(packet.Bytes(), nif.config.MTU, w.ipID); !fragmenter.Done(); {
		fragment, ok := w.allocate()
		if !ok {
			break
		}
		fragment.Resize(fragmenter.Next(fragment.Room()))
		w.sendToNeighbor(nif, fragment, nextHop, etherType)
	}
	w.free(packet)
}

// sendToNeighbor sends a packet that fits the MTU to a next hop, now or once its MAC address is known.
func (w *Worker) sendToNeighbor(nif *netif, packet port.Packet, nextHop *neighbor.Entry, etherType uint16) {
	to := nextHop.MAC()
	if to == 0 {
		w.sendWhenResolved(nif, packet, nextHop, etherType)
		return
	}
	w.sendFrame(nif, packet, to, etherType)
}

// sendFrame puts an Ethernet header in front of a packet, and adds the frame to the link's transmit buffer.
func (w *Worker) sendFrame(nif *netif, packet port.Packet, to inet.MAC, etherType uint16) {
	frame := packet.Extended(nif.headerSize)
	inet.Ethernet{Destination: to, Source: nif.mac, VLAN: nif.config.VLAN, Type: etherType}.Put(frame.Bytes()[:nif.headerSize])
	tx := &w.tx[nif.id]
	if full := tx.add(frame); full {
		w.flush(tx)
	}
}
