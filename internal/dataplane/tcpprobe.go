package dataplane

import (
	"context"
	"errors"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// This file checks the health of back ends, the servers behind a load-balanced service. A check must take the same way
// as UEs' packets, over the core link, on which the kernel has no address. So the forwarder does half a TCP handshake
// itself: it sends a SYN, and answers the SYN-ACK with a reset.

const (
	probeSourcePort = 7421
	// maxTCPAnswers is how many answers may wait for the control plane. Further ones are lost.
	maxTCPAnswers = 8192
)

// probeTCP has the first worker send a SYN. If the back end accepts it, takeTCPAnswers returns the endpoint.
// It fails if this node has no working route there, since silence would then say nothing of the back end.
func (f *Forwarder) probeTCP(ctx context.Context, endpoint link.Endpoint) error {
	if works := f.netifs[port.Core].checkRouteTo(endpoint.Address); !works {
		return errors.New("the core link has no working route to the back end")
	}
	return f.queueOrder(ctx, func(w *Worker) { w.sendProbeSegment(endpoint, w.probeSequence(endpoint), inet.TCPSyn) })
}

// checkRouteTo reports whether the interface seems to lead to an address. If the route has a gateway, the
// gateway's MAC address is requested again, so that a dead gateway is noticed before the back end is blamed.
func (nif *netif) checkRouteTo(address inet.Addr) bool {
	if nif.isOnLink(address) {
		return true
	}
	gateway := nif.gateway[address.Family()]
	if gateway == nil {
		return false
	}
	answers := nif.neighbors.Recheck(gateway)
	return answers && !nif.address[address.Family()].IsZero()
}

// probeSequence returns the sequence number of the SYNs to an endpoint. It is a keyed
// hash, so the node keeps no state for a probe, and nobody but the back end can forge the answer.
func (w *Worker) probeSequence(endpoint link.Endpoint) uint32 {
	return uint32(w.tables.Hasher.Sum(keyhash.Key{Hi: endpoint.Address.Hi ^ uint64(endpoint.Port), Lo: ^endpoint.Address.Lo}).Lo)
}

// sendProbeSegment sends an empty TCP segment from the node's core address.
func (w *Worker) sendProbeSegment(to link.Endpoint, sequence uint32, flags uint8) {
	core := w.netifs[port.Core]
	flow := inet.Flow{
		Source: core.address[to.Address.Family()], Destination: to.Address, SourcePort: probeSourcePort, DestinationPort: to.Port,
	}
	if packet, ok := w.allocate(); ok {
		packet.Resize(inet.PutTCP(packet.Room(), flow, sequence, flags))
		w.route(core, packet, to.Address)
	}
}

// receiveTCPAnswer consumes a packet for this node and reports true if the packet is the SYN-ACK to a probe.
func (w *Worker) receiveTCPAnswer(pkt *packetState) bool {
	sourcePort, destinationPort, _ := pkt.ip.Ports(pkt.data.Bytes())
	endpoint := link.Endpoint{Address: pkt.ip.Source, Port: sourcePort}
	sequence, accepted := inet.ParseSYNACK(pkt.ip.Payload(pkt.data.Bytes()))
	if pkt.ip.Protocol != inet.ProtocolTCP || destinationPort != probeSourcePort || !accepted || sequence != w.probeSequence(endpoint) {
		return false
	}
	w.free(pkt.data)
	w.sendProbeSegment(endpoint, sequence+1, inet.TCPRst)
	select {
	case w.forwarder.tcpAnswers <- endpoint:
	default:
		w.counters.Events[link.EventNoticeLost]++
	}
	return true
}

// takeTCPAnswers returns the endpoints that have accepted a probe since the last call.
func (f *Forwarder) takeTCPAnswers() (endpoints []link.Endpoint) {
	for range maxTCPAnswers {
		select {
		case endpoint := <-f.tcpAnswers:
			endpoints = append(endpoints, endpoint)
		default:
			return endpoints
		}
	}
	return endpoints
}
