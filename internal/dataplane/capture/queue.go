package capture

import (
	"time"
	"unsafe"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
)

// Queue wraps one worker's port.Queue for one poll, and copies the frames that pass through it to the running captures.
// The zero value is detached.
type Queue struct {
	port.Queue     // the driver's queue
	worker     int // the worker's index, which selects its ring in each capture
	network    *Network
	captures   []*Capture
}

// Attach begins a poll. Until Detach, the worker must use q in place of the driver's queue.
func (q *Queue) Attach(driverQueue port.Queue, worker int, network *Network, captures []*Capture) {
	*q = Queue{driverQueue, worker, network, captures}
}

// Attached reports whether q is between Attach and Detach.
func (q *Queue) Attached() bool { return q.captures != nil }

// Detach ends a poll, and returns the driver's queue. Readers get the poll's
// frames only now, when it is known which of them were dropped.
func (q *Queue) Detach() port.Queue {
	for _, c := range q.captures {
		r := &c.rings[q.worker]
		r.published.Store(r.written)
	}
	driverQueue := q.Queue
	*q = Queue{}
	return driverQueue
}

// Receive reads frames from the driver's queue, and copies those that match a capture.
func (q *Queue) Receive(from port.ID, packets []port.Packet) int {
	count := q.Queue.Receive(from, packets)
	q.copyMatching(from, packets[:count], false) // received, not sent
	return count
}

// Send copies the frames that match a capture, and hands all of the frames to the driver's queue.
func (q *Queue) Send(to port.ID, packets []port.Packet) int {
	q.forget(packets)
	q.copyMatching(to, packets, true) // sent
	return q.Queue.Send(to, packets)
}

// Free gives the packets' buffers back to the driver, and stops tracking them for MarkDropped.
func (q *Queue) Free(packets []port.Packet) {
	q.forget(packets)
	q.Queue.Free(packets)
}

// MarkDropped notes the reason for a drop on the copy of the frame in which the packet arrived.
// Call it before freeing the packet. It does nothing while q is detached.
func (q *Queue) MarkDropped(packet port.Packet, reason link.Drop) {
	for _, c := range q.captures {
		if frame := c.rings[q.worker].inFlight[bufferOf(packet)]; frame != nil {
			frame.Dropped, frame.Reason = true, reason
		}
	}
}

// bufferOf identifies a packet by its buffer, which stays the same when headers are added or removed.
func bufferOf(packet port.Packet) unsafe.Pointer { return packet.Emptied().Start() }

// copyMatching copies each frame to the ring of every capture whose filter matches it.
func (q *Queue) copyMatching(id port.ID, packets []port.Packet, sent bool) {
	for _, c := range q.captures {
		r := &c.rings[q.worker]
		r.matcher.filter, r.matcher.network = c.filter.Load(), q.network
		for _, packet := range packets {
			if matched := r.matcher.match(id, packet); !matched {
				continue
			}
			if r.written-r.read.Load() == uint64(len(r.frames)) {
				c.lost.Add(1)
				continue
			}
			frame := &r.frames[r.written%uint64(len(r.frames))]
			*frame = link.Frame{At: time.Now(), Link: id, Sent: sent, Data: append(frame.Data[:0], packet.Bytes()...)}
			r.written++
			if !sent {
				r.inFlight[bufferOf(packet)] = frame
			}
		}
	}
}

// forget stops tracking packets whose buffers go back to the driver, which may use them for other frames.
func (q *Queue) forget(packets []port.Packet) {
	for _, c := range q.captures {
		if inFlight := c.rings[q.worker].inFlight; len(inFlight) > 0 {
			for _, packet := range packets {
				delete(inFlight, bufferOf(packet))
			}
		}
	}
}
