package dataplane

import (
	"context"
	"time"

	"github.com/bricks/bricks/internal/dataplane/link"
)

// Only a worker may send packets, and a worker must never wait for the control plane. So the two talk through queues:
// notices go from any worker to the control plane, and orders go from the control plane to the first worker.

const (
	maxNotices, maxOrders = 16384, 1024
	// ordersPerPoll keeps packets from waiting behind a long queue of orders.
	ordersPerPoll = 16
)

// notify queues a notice for the control plane. If the queue is full, it counts the loss and reports false.
func (w *Worker) notify(notice link.Notice) bool {
	select {
	case w.forwarder.notices <- notice:
		return true
	default:
		w.counters.Events[link.EventNoticeLost]++
		return false
	}
}

// queueOrder has the first worker call a function during a poll. It waits only for room in the queue.
func (f *Forwarder) queueOrder(ctx context.Context, order func(*Worker)) error {
	select {
	case f.orders <- order:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// serveControlPlane carries out a few orders, and reviews the buffered
// packets of a few sessions that have changed. The first worker calls it in each poll.
func (w *Worker) serveControlPlane() {
	for left := ordersPerPoll; left > 0 && len(w.forwarder.orders) > 0; left-- {
		order := <-w.forwarder.orders
		order(w)
	}
	if w.tables.Buffers.HasChanged() {
		w.tables.Buffers.VisitChanged(maxPacketsPerSweep, w.reviewBuffer)
	}
}

// quiesce returns once every packet that may have read the tables before the call
// is counted and sent. It waits for each worker to end the poll that it is in, if any. An End Marker that is sent
// afterwards therefore follows its tunnel's last packet.
func (f *Forwarder) quiesce(ctx context.Context) error {
	for _, w := range f.workers {
		// Adding 0 is a memory fence. The tables publish with ordinary stores, which a mere load could overtake.
		polls := w.polls.Add(0)
		for polls%2 == 1 && w.polls.Load() == polls {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			time.Sleep(50 * time.Microsecond)
		}
	}
	return nil
}
