package dataplane

import (
	"fmt"
	"slices"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// While there are taps, a worker polls through a queue that copies their frames.
// The pipeline knows nothing of it, and pays nothing while there are none.

const (
	// tapBytes is the size of a tap's ring for each worker.
	tapBytes = 4 << 20
)

// ErrTooManyTaps is Tap's only error.
var ErrTooManyTaps = fmt.Errorf("%d captures are running, which is the limit", link.MaxCaptures)

// capture collects one subscriber's frames.
type capture struct {
	id        link.CaptureID
	plane     *Forwarder
	footprint atomic.Pointer[session.CaptureFilter]
	rings     []ring // by worker
	lost      atomic.Uint64
}

// ring passes frames from one worker to one reader, and neither waits for the other.
type ring struct {
	frames          []link.Frame
	published, read atomic.Uint64

	// For the worker alone.
	written uint64
	// inFlight has the received frames that may yet be dropped, by their buffers.
	inFlight map[unsafe.Pointer]*link.Frame
	sieve    sieve
}

// startCapture starts a capture. Every poll that begins after it returns takes part.
func (p *Forwarder) startCapture(footprint *session.CaptureFilter) (*capture, error) {
	t, size := &capture{id: link.CaptureID(p.lastCaptureID.Add(1)), plane: p, rings: make([]ring, len(p.workers))}, 0
	t.Follow(footprint)
	for _, l := range p.netifs {
		size = max(size, l.config.MTU+inet.EthernetSize+inet.VLANTagSize)
	}
	for i := range t.rings {
		r, memory := &t.rings[i], make([]byte, tapBytes/size*size)
		r.inFlight = make(map[unsafe.Pointer]*link.Frame, burstSize)
		for room := range slices.Chunk(memory, size) {
			r.frames = append(r.frames, link.Frame{Data: room})
		}
	}
	if !p.changeTaps(func(taps []*capture) []*capture { return append(taps, t) }) {
		return nil, ErrTooManyTaps
	}
	return t, nil
}

// Taps lists those that are open.
func (p *Forwarder) Taps() []*capture {
	if taps := p.taps.Load(); taps != nil {
		return slices.Clone(*taps)
	}
	return nil
}

func (p *Forwarder) changeTaps(change func([]*capture) []*capture) (fits bool) {
	p.tapping.Lock()
	defer p.tapping.Unlock()
	taps := change(p.Taps())
	if len(taps) == 0 {
		p.taps.Store(nil)
	} else if len(taps) <= link.MaxCaptures {
		p.taps.Store(&taps)
	}
	return len(taps) <= link.MaxCaptures
}

// Follow changes what the tap collects.
func (t *capture) Follow(footprint *session.CaptureFilter) {
	t.footprint.Store(&session.CaptureFilter{
		Prefixes: slices.Clone(footprint.Prefixes), Instances: slices.Clone(footprint.Instances),
		TEIDs: slices.Clone(footprint.TEIDs), Tunnels: slices.Clone(footprint.Tunnels),
	})
}

// capture returns the running capture with an ID, or nil.
func (p *Forwarder) capture(id link.CaptureID) *capture {
	for _, t := range p.Taps() {
		if t.id == id {
			return t
		}
	}
	return nil
}

// Close ends the capture.
func (t *capture) Close() {
	t.plane.changeTaps(func(taps []*capture) []*capture {
		return slices.DeleteFunc(taps, func(other *capture) bool { return other == t })
	})
}

// Take returns the frames since the last call, and how many more found no room.
// It is for one goroutine.
func (t *capture) Take() (frames []link.Frame, lost uint64) {
	for i := range t.rings {
		r := &t.rings[i]
		for next, end := r.read.Load(), r.published.Load(); next < end; next = r.read.Add(1) {
			frame := r.frames[next%uint64(len(r.frames))]
			if frame.Data = slices.Clone(frame.Data); frame.Link == port.Interconnect {
				frame.Data = withoutCrossing(frame.Data)
			}
			frames = append(frames, frame)
		}
	}
	return frames, t.lost.Swap(0)
}

// tappedQueue is a worker's queue, with taps on it.
type tappedQueue struct {
	port.Queue
	worker *Worker
	taps   []*capture
}

func (w *Worker) attach(taps []*capture) {
	w.tapped, w.queue = tappedQueue{w.queue, w, taps}, &w.tapped
}

// detach ends a poll, by when every frame's fate is known.
func (w *Worker) detach() {
	for _, t := range w.tapped.taps {
		t.rings[w.index].published.Store(t.rings[w.index].written)
	}
	w.queue, w.tapped = w.tapped.Queue, tappedQueue{}
}

func (q *tappedQueue) Receive(from port.ID, packets []port.Packet) int {
	count := q.Queue.Receive(from, packets)
	q.collect(from, packets[:count], false)
	return count
}

func (q *tappedQueue) Send(to port.ID, packets []port.Packet) int {
	q.forget(packets)
	q.collect(to, packets, true)
	return q.Queue.Send(to, packets)
}

func (q *tappedQueue) Free(packets []port.Packet) {
	q.forget(packets)
	q.Queue.Free(packets)
}

// bufferOf is the same for a packet however its headers change.
func bufferOf(packet port.Packet) unsafe.Pointer { return packet.Emptied().Start() }

func (q *tappedQueue) collect(id port.ID, packets []port.Packet, sent bool) {
	w := q.worker
	for _, t := range q.taps {
		r := &t.rings[w.index]
		r.sieve.CaptureFilter, r.sieve.cluster = t.footprint.Load(), w.cluster
		for _, packet := range packets {
			if !r.sieve.keeps(w.netifs[id], packet) {
				continue
			}
			if r.written-r.read.Load() == uint64(len(r.frames)) {
				t.lost.Add(1)
				continue
			}
			frame := &r.frames[r.written%uint64(len(r.frames))]
			*frame = link.Frame{At: time.Now(), Link: id, Sent: sent, Data: append(frame.Data[:0], packet.Bytes()...)}
			if r.written++; !sent {
				r.inFlight[bufferOf(packet)] = frame
			}
		}
	}
}

func (q *tappedQueue) forget(packets []port.Packet) {
	for _, t := range q.taps {
		if inFlight := t.rings[q.worker.index].inFlight; len(inFlight) > 0 {
			for _, packet := range packets {
				delete(inFlight, bufferOf(packet))
			}
		}
	}
}

// blame notes a drop on the frame in which the packet arrived.
func (q *tappedQueue) blame(packet port.Packet, reason link.Drop) {
	for _, t := range q.taps {
		if frame := t.rings[q.worker.index].inFlight[bufferOf(packet)]; frame != nil {
			frame.Dropped, frame.Reason = true, reason
		}
	}
}
