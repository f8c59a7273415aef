package dataplane

import (
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// This file sends packets to the cluster's other nodes. Package interconnect describes the wire format.

// sendToNode sends an IP packet, a heartbeat or the announcement of a service's connection to another node. It fills in
// the header's cluster and sender.
// The flowHash chooses the UDP source port, so that the receiver's RSS keeps each flow on one worker.
func (w *Worker) sendToNode(packet port.Packet, to failover.Node, header *interconnect.Header, flowHash uint64) {
	if to >= failover.MaxNodes || w.cluster.members[to].nextHop == nil {
		w.drop(packet, link.DropNoHandler)
		return
	}
	tx, peer, length := &w.tx[port.Interconnect], &w.cluster.members[to], packet.Len()+interconnect.Overhead
	if length > tx.netif.config.MTU {
		w.drop(packet, link.DropTooBig)
		return
	}
	if header.Kind.HasPacket() {
		w.counters.Crossed[to]++
	}
	header.Cluster, header.Sender = w.cluster.id, w.cluster.Self
	packet = packet.Extended(interconnect.Overhead)
	headers := (*[interconnect.Overhead]byte)(packet.Bytes())
	(*inet.SimpleIPv4)(headers[:]).Put(tx.netif.address[inet.V4].Uint32(), peer.interconnectAddress().Uint32(), inet.ProtocolUDP, length, 0)
	inet.UDP(headers[ipv4Size:]).Put(interconnect.SourcePort(flowHash), interconnect.Port, length-ipv4Size)
	header.Put(headers[ipv4Size+udpSize:])
	mac := peer.nextHop.MAC()
	if mac == 0 {
		w.sendWhenResolved(tx.netif, packet, peer.nextHop, inet.EtherTypeIPv4)
		return
	}
	if full := tx.add(tx.putEthernet(packet.Extended(tx.headerSize), mac)); full {
		w.flush(tx)
	}
}

// copyToPeers sends a copy of content to every other member of the cluster.
func (w *Worker) copyToPeers(content []byte, header *interconnect.Header, flowHash uint64) {
	for peer := range (w.cluster.Members &^ failover.SetOf(w.cluster.Self)).All() {
		if packet, ok := w.allocateCopy(content); ok {
			w.sendToNode(packet, peer, header, flowHash)
		}
	}
}

// passOn sends a packet that reached this node on to the node that handles another slot (failover group), as when the
// packet's session has just moved.
// The packet may have crossed the interconnect before, so its hops are limited.
func (w *Worker) passOn(pkt *packetState, slot uint8, hash keyhash.Hash) {
	header := pkt.interconnectHeader(slot)
	if pkt.handedOver {
		// The session's new node has handed a buffered packet back, because its own tables did not show the move yet.
		header.Kind, header.Hops = interconnect.BufferedDownlink+pkt.direction, interconnect.MaxHops
	} else if pkt.hops == interconnect.MaxHops {
		w.drop(pkt.data, link.DropHopLimit)
		return
	}
	w.sendToNode(pkt.data, w.view.Steer[slot], header, hash.Lo)
}
