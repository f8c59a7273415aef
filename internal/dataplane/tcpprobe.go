package dataplane

import (
	"context"
	"errors"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// A health check takes the way that subscribers' packets do, on which the kernel has no address.
// It is half a handshake: a SYN, and a reset for the answer.

const (
	probeSourcePort = 7421
	// maxAnswers may wait to be read. Further ones are lost.
	maxAnswers = 8192
)

// probeTCP queues a SYN. If the back end accepts it, the door comes through Answers.
// It fails if this node has no way there, since silence would then say nothing of the back end.
func (p *Forwarder) probeTCP(ctx context.Context, door link.Endpoint) error {
	if !p.netifs[port.Core].probeWayTo(door.Address) {
		return errors.New("the core link has no way to the back end")
	}
	return p.order(ctx, func(w *Worker) { w.sendTCP(door, w.secretOf(door), inet.TCPSyn) })
}

// probeWayTo reports whether the link seems to lead to an address. If that takes a gateway, it
// is asked again now, so that its silence shows before a back end's would.
func (l *netif) probeWayTo(a inet.Addr) bool {
	if l.isOnLink(a) {
		return true
	}
	l.mutex.Lock()
	defer l.mutex.Unlock()
	gateway := l.gateway[a.Family()]
	if gateway != nil && gateway.unanswered == 0 {
		gateway.askAt = 0
	}
	return !l.address[a.Family()].IsZero() && gateway != nil && gateway.unanswered <= 1 // one may be under way
}

// secretOf is a sequence number that nobody but the back end gets to see.
func (w *Worker) secretOf(door link.Endpoint) uint32 {
	return uint32(w.tables.hasher.Sum(keyhash.Key{Hi: door.Address.Hi ^ uint64(door.Port), Lo: ^door.Address.Lo}).Lo)
}

func (w *Worker) sendTCP(to link.Endpoint, sequence uint32, flags uint8) {
	core := w.netifs[port.Core]
	flow := inet.Flow{Source: core.address[to.Address.Family()], Destination: to.Address, SourcePort: probeSourcePort, DestinationPort: to.Port}
	if packet, ok := w.allocate(); ok {
		packet.Resize(inet.PutTCP(packet.Room(), flow, sequence, flags))
		w.route(core, packet, to.Address)
	}
}

// receiveAnswer consumes a packet for this node if it answers a knock.
func (w *Worker) receiveAnswer(it *item) bool {
	source, destination, _ := it.ip.Ports(it.packet.Bytes())
	door := link.Endpoint{Address: it.ip.Source, Port: source}
	sequence, accepted := inet.Accepts(it.ip.Payload(it.packet.Bytes()))
	if it.ip.Protocol != inet.ProtocolTCP || destination != probeSourcePort || !accepted || sequence != w.secretOf(door) {
		return false
	}
	w.free(it.packet)
	w.sendTCP(door, sequence+1, inet.TCPRst)
	select {
	case w.forwarder.tcpAnswers <- door:
	default:
		w.counters.Events[link.EventNoticeLost]++
	}
	return true
}

// takeTCPAnswers returns the endpoints that have accepted a probe since the last call.
func (p *Forwarder) takeTCPAnswers() (endpoints []link.Endpoint) {
	for range maxAnswers {
		select {
		case endpoint := <-p.tcpAnswers:
			endpoints = append(endpoints, endpoint)
		default:
			return endpoints
		}
	}
	return endpoints
}
