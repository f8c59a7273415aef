package dataplane

import (
	"fmt"
	"slices"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// While there are taps, a worker polls through a queue that copies their frames.
// The pipeline knows nothing of it, and pays nothing while there are none.

const (
	// MaxTaps is how many captures a node takes at once.
	MaxTaps = 4
	// tapBytes is the size of a tap's ring for each worker.
	tapBytes = 4 << 20
)

// ErrTooManyTaps is Tap's only error.
var ErrTooManyTaps = fmt.Errorf("%d captures are running, which is the limit", MaxTaps)

// Frame is a copy of one that a node received or sent.
type Frame struct {
	At      time.Time
	Link    port.ID
	Sent    bool
	Dropped bool
	Reason  Drop
	Data    []byte
}

// Tap collects one subscriber's frames.
type Tap struct {
	plane     *Plane
	footprint atomic.Pointer[session.CaptureFilter]
	rings     []ring // by worker
	lost      atomic.Uint64
}

// ring passes frames from one worker to one reader, and neither waits for the other.
type ring struct {
	frames          []Frame
	published, read atomic.Uint64

	// For the worker alone.
	written uint64
	// inFlight has the received frames that may yet be dropped, by their buffers.
	inFlight map[unsafe.Pointer]*Frame
	sieve    sieve
}

// Tap starts a capture. Every poll that begins after it returns takes part.
func (p *Plane) Tap(footprint *session.CaptureFilter) (*Tap, error) {
	t, size := &Tap{plane: p, rings: make([]ring, len(p.workers))}, 0
	t.Follow(footprint)
	for _, l := range p.links {
		size = max(size, l.config.MTU+inet.EthernetSize+inet.VLANTagSize)
	}
	for i := range t.rings {
		r, memory := &t.rings[i], make([]byte, tapBytes/size*size)
		r.inFlight = make(map[unsafe.Pointer]*Frame, burstSize)
		for room := range slices.Chunk(memory, size) {
			r.frames = append(r.frames, Frame{Data: room})
		}
	}
	if !p.changeTaps(func(taps []*Tap) []*Tap { return append(taps, t) }) {
		return nil, ErrTooManyTaps
	}
	return t, nil
}

// Taps lists those that are open.
func (p *Plane) Taps() []*Tap {
	if taps := p.taps.Load(); taps != nil {
		return slices.Clone(*taps)
	}
	return nil
}

func (p *Plane) changeTaps(change func([]*Tap) []*Tap) (fits bool) {
	p.tapping.Lock()
	defer p.tapping.Unlock()
	taps := change(p.Taps())
	if len(taps) == 0 {
		p.taps.Store(nil)
	} else if len(taps) <= MaxTaps {
		p.taps.Store(&taps)
	}
	return len(taps) <= MaxTaps
}

// Follow changes what the tap collects.
func (t *Tap) Follow(footprint *session.CaptureFilter) { t.footprint.Store(footprint) }

// Close ends the capture.
func (t *Tap) Close() {
	t.plane.changeTaps(func(taps []*Tap) []*Tap { return slices.DeleteFunc(taps, func(other *Tap) bool { return other == t }) })
}

// Take returns the frames since the last call, and how many more found no room.
// It is for one goroutine.
func (t *Tap) Take() (frames []Frame, lost uint64) {
	for i := range t.rings {
		r := &t.rings[i]
		for next, end := r.read.Load(), r.published.Load(); next < end; next = r.read.Add(1) {
			frame := r.frames[next%uint64(len(r.frames))]
			if frame.Data = slices.Clone(frame.Data); frame.Link == Interconnect {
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
	taps   []*Tap
}

func (w *Worker) attach(taps []*Tap) {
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
			if !r.sieve.keeps(w.links[id], packet) {
				continue
			}
			if r.written-r.read.Load() == uint64(len(r.frames)) {
				t.lost.Add(1)
				continue
			}
			frame := &r.frames[r.written%uint64(len(r.frames))]
			*frame = Frame{At: time.Now(), Link: id, Sent: sent, Data: append(frame.Data[:0], packet.Bytes()...)}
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
func (q *tappedQueue) blame(packet port.Packet, reason Drop) {
	for _, t := range q.taps {
		if frame := t.rings[q.worker.index].inFlight[bufferOf(packet)]; frame != nil {
			frame.Dropped, frame.Reason = true, reason
		}
	}
}
