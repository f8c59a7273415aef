package dataplane

import (
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/neighbor"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// This file sends and receives ARP (RFC 826) and IPv6 Neighbor Discovery (RFC 4861), which inet.Discovery
// gives one form. Package neighbor keeps what is learned, and decides when to send a request.

// receiveARP consumes the payload of an ARP frame.
func (w *Worker) receiveARP(nif *netif, packet port.Packet) {
	message, ok := inet.ParseARP(packet.Bytes())
	if !ok {
		w.drop(packet, link.DropMalformed)
		return
	}
	w.free(packet)
	w.receiveDiscovery(nif, message)
}

// receiveDiscovery learns the sender's MAC address from an ARP or Neighbor Discovery message, and answers a request.
func (w *Worker) receiveDiscovery(nif *netif, message inet.Discovery) {
	if !message.Question {
		w.learnNeighbor(nif, message.Target, message.MAC)
		return
	}
	w.learnNeighbor(nif, message.Asker, message.MAC)
	if w.answersFor(nif, message.Target) {
		w.sendDiscovery(nif, message.Answer(nif.mac))
	}
}

// answersFor reports whether this node answers requests for an address. On the access and core links,
// a node does so only while it takes traffic: for its own addresses, and for those of failed nodes that it stands in
// for.
func (w *Worker) answersFor(nif *netif, address inet.Addr) bool {
	switch {
	case address.IsZero():
		return false
	case address == nif.linkLocal:
		return true
	case nif.id == port.Interconnect:
		return address == nif.address[address.Family()]
	default:
		return w.cluster.hasAddress(w.view.Claims, nif.id, address)
	}
}

// advertiseAddresses tells the routers that the access and core addresses of some
// nodes are at this node now, by gratuitous ARP and unsolicited Neighbor Advertisements.
func (w *Worker) advertiseAddresses(nodes failover.NodeSet) {
	for node := range nodes.All() {
		for _, nif := range w.cluster.netifs {
			for _, address := range w.cluster.members[node].addresses[nif.id] {
				if !address.IsZero() && nif.id != port.Interconnect {
					w.sendDiscovery(nif, inet.Discovery{Target: address, MAC: nif.mac})
				}
			}
		}
	}
}

// requestNeighbor sends an ARP request or a Neighbor Solicitation. Its sender address is never
// one that another node may be answering for, because the neighbor would learn that address from it.
func (w *Worker) requestNeighbor(nif *netif, target inet.Addr) {
	request := inet.Discovery{Question: true, Target: target, MAC: nif.mac, Asker: nif.linkLocal}
	if target.Is4() {
		request.Asker = nif.address[inet.V4]
		if !w.answersFor(nif, request.Asker) {
			request.Asker = inet.Addr4(0)
		}
	}
	w.sendDiscovery(nif, request)
}

// sendDiscovery sends a message as ARP or as Neighbor Discovery, according to its IP family.
func (w *Worker) sendDiscovery(nif *netif, message inet.Discovery) {
	if packet, ok := w.allocate(); ok {
		size, to, etherType := message.Put(packet.Room())
		packet.Resize(size)
		w.sendFrame(nif, packet, to, etherType)
	}
}

// learnNeighbor records the MAC address of a neighbor that is in the table, and sends the packets that waited for it.
func (w *Worker) learnNeighbor(nif *netif, address inet.Addr, mac inet.MAC) {
	for _, pending := range nif.neighbors.Learn(address, mac, w.now) {
		if packet, ok := w.allocateCopy(pending.Content); ok {
			w.sendFrame(nif, packet, mac, pending.EtherType)
		}
	}
}

// sendWhenResolved consumes a packet whose next hop's MAC address is unknown. A copy waits for the neighbor's reply.
func (w *Worker) sendWhenResolved(nif *netif, packet port.Packet, nextHop *neighbor.Entry, etherType uint16) {
	outcome := nif.neighbors.Enqueue(nextHop, packet.Bytes(), etherType, w.now)
	switch outcome {
	case neighbor.Resolved: // another worker got the reply just now
		w.sendFrame(nif, packet, nextHop.MAC(), etherType)
	case neighbor.Refused:
		w.drop(packet, link.DropUnresolved)
	case neighbor.Queued:
		w.free(packet)
	case neighbor.QueuedRequestDue:
		w.free(packet)
		w.requestNeighbor(nif, nextHop.Address())
	}
}

// refreshNeighbors sends the requests that are due on an interface, and gives up on silent neighbors.
func (w *Worker) refreshNeighbors(nif *netif) {
	var scratch [neighbor.MaxRequests]inet.Addr
	for _, address := range nif.neighbors.Refresh(w.now, &scratch) {
		w.requestNeighbor(nif, address)
	}
}

// silentGateways describes the next-hop routers that answer no ARP requests or Neighbor Solicitations.
func (f *Forwarder) silentGateways() (silent []string) {
	for _, nif := range f.cluster.Load().netifs {
		for _, gateway := range nif.gateway {
			if gateway != nil && nif.neighbors.IsSilent(gateway) {
				silent = append(silent, nif.name()+" gateway "+gateway.Address().String())
			}
		}
	}
	return silent
}
