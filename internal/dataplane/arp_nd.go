package dataplane

import (
	"bytes"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

const (
	askAgainAfter = 200 * time.Millisecond
	refreshAfter  = 30 * time.Second
	maxUnanswered = 5
	// maxQuestions a tick keeps a table full of strangers from flooding the link.
	maxQuestions = 32
)

func (w *Worker) receiveARP(l *netif, packet port.Packet) {
	message, ok := inet.ParseARP(packet.Bytes())
	if !ok {
		w.drop(packet, link.DropMalformed)
		return
	}
	w.free(packet)
	w.discover(l, message)
}

// discover learns from an ARP or neighbour discovery message, and answers it.
func (w *Worker) discover(l *netif, message inet.Discovery) {
	if !message.Question {
		w.learnNeighbor(l, message.Target, message.MAC)
		return
	}
	w.learnNeighbor(l, message.Asker, message.MAC)
	if w.answersFor(l, message.Target) {
		w.sendDiscovery(l, message.Answer(l.mac))
	}
}

// answersFor reports whether routers should send this node what is meant for a.
func (w *Worker) answersFor(l *netif, a inet.Addr) bool {
	switch {
	case a.IsZero():
		return false
	case a == l.linkLocal:
		return true
	case l.id == port.Interconnect:
		return a == l.address[a.Family()]
	default:
		return w.cluster.belongsTo(w.view.Claims, l.id, a)
	}
}

// announce tells the routers that the addresses of nodes are here now.
func (w *Worker) announce(nodes failover.NodeSet) {
	for node := range nodes.All() {
		for _, l := range w.cluster.links {
			for _, a := range w.cluster.members[node].addresses[l.id] {
				if !a.IsZero() && l.id != port.Interconnect {
					w.sendDiscovery(l, inet.Discovery{Target: a, MAC: l.mac})
				}
			}
		}
	}
}

// ask never names an address that another node may be answering for as the
// asker's, because the station asked would learn it.
func (w *Worker) ask(l *netif, n *neighbour) {
	n.askAt, n.unanswered = w.now+askAgainAfter, n.unanswered+1
	question := inet.Discovery{Question: true, Target: n.address, MAC: l.mac, Asker: l.linkLocal}
	if n.address.Is4() {
		if question.Asker = l.address[inet.V4]; !w.answersFor(l, question.Asker) {
			question.Asker = inet.Addr4(0)
		}
	}
	w.sendDiscovery(l, question)
}

func (w *Worker) sendDiscovery(l *netif, message inet.Discovery) {
	if packet, ok := w.allocate(); ok {
		size, to, etherType := message.Put(packet.Room())
		packet.Resize(size)
		w.sendFrame(l, packet, to, etherType)
	}
}

// learnNeighbor updates a station that is in the table, and sends what waited for it.
// It adds none, so strangers cannot fill the table.
func (w *Worker) learnNeighbor(l *netif, a inet.Addr, mac inet.MAC) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	n := l.neighbours[a]
	if n == nil || mac == 0 {
		return
	}
	n.mac.Store(uint64(mac))
	n.askAt, n.unanswered = w.now+refreshAfter, 0
	for _, waiting := range l.takeWaiting(n) {
		if packet, ok := w.clone(waiting.content); ok {
			w.sendFrame(l, packet, mac, waiting.etherType)
		}
	}
}

func (l *netif) takeWaiting(n *neighbour) (waiting []waitingPacket) {
	waiting, n.waiting = n.waiting, nil
	l.waiting -= len(waiting)
	return waiting
}

// awaitNeighbour keeps a copy of packet until its next hop answers.
func (w *Worker) awaitNeighbour(l *netif, packet port.Packet, n *neighbour, etherType uint16) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	switch mac := inet.MAC(n.mac.Load()); {
	case mac != 0: // another worker got the answer just now
		w.sendFrame(l, packet, mac, etherType)
	case l.waiting == maxWaiting || len(n.waiting) == maxWaitingForEach || n.evicted.Load():
		w.drop(packet, link.DropUnresolved)
	default:
		n.waiting = append(n.waiting, waitingPacket{bytes.Clone(packet.Bytes()), etherType})
		l.waiting++
		w.free(packet)
		if w.now >= n.askAt {
			w.ask(l, n)
		}
	}
}

// refreshNeighbors asks again where it is due, and gives up on silent stations.
// A gateway keeps its last address meanwhile: there is nothing better to try.
func (w *Worker) refreshNeighbors(l *netif) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	questions := 0
	for _, n := range l.neighbours {
		if w.now < n.askAt {
			continue
		}
		if n.unanswered >= maxUnanswered {
			if l.giveUp(n); !n.pinned {
				continue
			}
		}
		w.ask(l, n)
		if questions++; questions == maxQuestions {
			return
		}
	}
}

// silentGateways describes the gateways that do not answer.
func (p *Forwarder) silentGateways() (silent []string) {
	for _, l := range p.cluster.Load().links {
		l.mutex.Lock()
		for _, n := range l.gateway {
			if n != nil && n.unanswered >= maxUnanswered {
				silent = append(silent, l.name()+" gateway "+n.address.String())
			}
		}
		l.mutex.Unlock()
	}
	return silent
}
