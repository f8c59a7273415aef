package dataplane

import (
	"context"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// The workers and the control plane reach each other through two queues.
const maxNotices, maxOrders = 16384, 1024

func (w *Worker) notify(notice link.Notice) bool {
	select {
	case w.forwarder.notices <- notice:
		return true
	default:
		w.counters.Events[link.EventNoticeLost]++
		return false
	}
}

// doChores takes a few at a time, so that packets do not wait for many.
func (w *Worker) doChores() {
	for left := 16; left > 0 && len(w.forwarder.orders) > 0; left-- {
		(<-w.forwarder.orders)(w)
	}
	for left := sweepPackets; left > 0 && len(w.tables.queues.woken) > 0; left-- {
		q := <-w.tables.queues.woken
		q.mutex.Lock()
		left -= w.visit(q)
		q.mutex.Unlock()
	}
}

// quiesce returns once every packet that may have read the tables before the
// call is counted and sent.
func (p *Forwarder) quiesce(ctx context.Context) error {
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

// sendEndMarker queues one. It follows the tunnel's last packet if quiesce came first.
func (p *Forwarder) sendEndMarker(ctx context.Context, tunnel session.Tunnel, qfi uint8) error {
	return p.order(ctx, func(w *Worker) {
		w.counters.Events[link.EventEndMarkerSent]++
		w.sendMessage(gtpu.AppendEndMarker(w.scratch[:0], tunnel.TEID, qfi), tunnel.Peer)
	})
}

// sendEcho queues an Echo Request. Its answer comes as a Notice.
func (p *Forwarder) sendEcho(ctx context.Context, peer inet.Addr, sequence uint16) error {
	return p.order(ctx, func(w *Worker) { w.sendMessage(gtpu.AppendEchoRequest(w.scratch[:0], sequence), peer) })
}

func (p *Forwarder) order(ctx context.Context, order func(*Worker)) error {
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
