package bench

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/mem"
)

const (
	// longPause is a threshold: a longer gap between two bursts of packets counts as a pause of the worker.
	longPause = time.Millisecond
	// pauseBurst is the size of a burst. It is small, so that forwarding one takes only a few microseconds.
	pauseBurst = 32
)

// saturatedQueue wraps the queue of a worker (a forwarding thread), so that the worker always finds a burst of downlink
// packets. It checks the bursts that the worker sends, and times the gaps between them. A long gap means that something
// held the worker up.
type saturatedQueue struct {
	// Only the worker's thread uses these.
	port.Queue
	core     *mem.Device // the core link's device, which the packets are delivered to
	tester   *tester
	lastSent time.Time

	// The benchmark's goroutine shares these with the worker.
	running      atomic.Bool  // starts the traffic
	longestPause atomic.Int64 // in nanoseconds
	bursts       atomic.Int64 // counts the bursts that were sent
	longPauses   atomic.Int64 // counts the gaps above longPause
	wrongBursts  atomic.Int64 // counts the bursts in which a packet was wrong or missing
}

// Receive delivers a new burst to the core link whenever the worker is about to read from it.
func (q *saturatedQueue) Receive(from port.ID, packets []port.Packet) int {
	if from == port.Core && q.running.Load() {
		q.core.Deliver(0, q.tester.nextBurst(from, pauseBurst, q.core.MAC)...)
	}
	return q.Queue.Receive(from, packets)
}

// Send checks and times a burst of test packets on its way to the access link. Other packets just pass.
func (q *saturatedQueue) Send(to port.ID, packets []port.Packet) int {
	// tester.made counts the test packets that were delivered to the worker and are not yet checked.
	if to != port.Access || q.tester.made == 0 {
		return q.Queue.Send(to, packets)
	}
	for _, packet := range packets {
		q.tester.check(to, packet.Bytes())
	}
	if err := q.tester.verifyAndReset(); err != nil {
		q.wrongBursts.Add(1)
	}
	now := time.Now()
	if !q.lastSent.IsZero() {
		gap := now.Sub(q.lastSent)
		q.longestPause.Store(max(q.longestPause.Load(), int64(gap)))
		if gap > longPause {
			q.longPauses.Add(1)
		}
	}
	q.lastSent = now
	q.bursts.Add(1)
	return q.Queue.Send(to, packets)
}

// awaitBursts waits until the worker has sent two more bursts. Any pause that the worker was in has then been recorded.
func (q *saturatedQueue) awaitBursts(ctx context.Context) error {
	deadline := time.Now().Add(warmUpTimeout)
	wanted := q.bursts.Load() + 2
	for q.bursts.Load() < wanted && ctx.Err() == nil {
		if time.Now().After(deadline) {
			return errors.New("the node does not forward")
		}
		time.Sleep(longPause)
	}
	return ctx.Err()
}

// saturatedDriver is the driver of a node with one worker, which gets a saturatedQueue.
type saturatedDriver struct {
	port.Driver
	queue *saturatedQueue
}

func (d saturatedDriver) Queue(int) port.Queue { return d.queue }
