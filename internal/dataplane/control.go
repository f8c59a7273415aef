package dataplane

import (
	"context"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
)

// The workers and the control plane reach each other through two queues.
const maxNotices, maxOrders = 16384, 1024

// NoticeKind says what a worker has seen.
type NoticeKind uint8

// The kinds of notice. Every node gets the last two.
const (
	DownlinkData   NoticeKind = iota // for an idle subscriber; has Owner, Rule and QFI
	ErrorIndicated                   // has Tunnel
	EchoAnswered                     // has Peer
)

// Notice is something that an SMF may have to hear of.
type Notice struct {
	Kind NoticeKind
	Owner
	Rule uint16
	QFI  uint8
	Tunnel
}

// Notices delivers what the workers have seen. What finds it full is lost, and counted.
func (p *Plane) Notices() <-chan Notice { return p.notices }

func (w *Worker) notify(notice Notice) bool {
	select {
	case w.plane.notices <- notice:
		return true
	default:
		w.counters.Events[EventNoticeLost]++
		return false
	}
}

// doChores takes a few at a time, so that packets do not wait for many.
func (w *Worker) doChores() {
	for left := 16; left > 0 && len(w.plane.orders) > 0; left-- {
		(<-w.plane.orders)(w)
	}
	for left := sweepPackets; left > 0 && len(w.tables.queues.woken) > 0; left-- {
		q := <-w.tables.queues.woken
		q.mutex.Lock()
		left -= w.visit(q)
		q.mutex.Unlock()
	}
}

// Quiesce returns once every packet that may have read the tables before the
// call is counted and sent.
func (p *Plane) Quiesce(ctx context.Context) error {
	for _, w := range p.workers {
		// Adding 0 is a fence. The tables publish with plain stores, which a mere load could pass.
		for polls := w.polls.Add(0); polls%2 == 1 && w.polls.Load() == polls; time.Sleep(50 * time.Microsecond) {
			if ctx.Err() != nil {
				return ctx.Err()
			}
		}
	}
	return nil
}

// SendEndMarker queues one. It follows the tunnel's last packet if Quiesce came first.
func (p *Plane) SendEndMarker(ctx context.Context, tunnel Tunnel, qfi uint8) error {
	return p.order(ctx, func(w *Worker) {
		w.counters.Events[EventEndMarkerSent]++
		w.sendMessage(gtpu.AppendEndMarker(w.scratch[:0], tunnel.TEID, qfi), tunnel.Peer)
	})
}

// SendEcho queues an Echo Request. Its answer comes as a Notice.
func (p *Plane) SendEcho(ctx context.Context, peer inet.Addr, sequence uint16) error {
	return p.order(ctx, func(w *Worker) { w.sendMessage(gtpu.AppendEchoRequest(w.scratch[:0], sequence), peer) })
}

func (p *Plane) order(ctx context.Context, order func(*Worker)) error {
	select {
	case p.orders <- order:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (w *Worker) sendMessage(message []byte, peer inet.Addr) {
	if packet, ok := w.clone(message); ok {
		w.sendTunnel(packet, peer, inet.DefaultTTL)
	}
}
