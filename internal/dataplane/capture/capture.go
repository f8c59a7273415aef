// Package capture copies one UE's frames as the forwarder receives and sends them, for bricksctl's packet capture.
//
// A node has one [Set] of running captures. Each [Capture] has a filter, and a ring of copied frames for each worker.
// While the set is not empty, a worker polls through a [Queue], which wraps the driver's queue:
//
//	driver's queue ⇄ Queue ⇄ worker
//	                   └─ filter → ring → Capture.Read → control plane
//
// The pipeline therefore has no code for capturing, except that it calls [Queue.MarkDropped], and it pays nothing
// while no capture runs. A worker never waits for a reader: when a ring is full, the copy is lost and counted.
package capture

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/session"
)

// RingBytes is the memory that one capture takes for each worker.
const RingBytes = 4 << 20

// ErrTooMany is the only error of [Set.Start].
var ErrTooMany = fmt.Errorf("%d captures are running, which is the limit", link.MaxCaptures)

// Set is the captures that run on one node. The zero value is an empty set. It is safe for concurrent use.
type Set struct {
	running atomic.Pointer[[]*Capture] // copied on write; nil while there is none
	mutex   sync.Mutex                 // serialises the changes of running
	lastID  atomic.Uint64
}

// Capture collects the frames that match one filter.
type Capture struct {
	ID     link.CaptureID
	filter atomic.Pointer[session.CaptureFilter]
	rings  []ring        // by worker
	lost   atomic.Uint64 // the frames that found their ring full since the last Read
}

// ring passes frames from one worker to one reader, and neither waits for the other.
// Its positions count frames and only grow: read ≤ published ≤ written.
type ring struct {
	frames          []link.Frame
	published, read atomic.Uint64

	// Only the worker uses these.
	written uint64
	// inFlight maps the buffers of received packets that may yet be dropped to their copies.
	inFlight map[unsafe.Pointer]*link.Frame
	matcher  matcher
}

// inFlightHint sizes ring.inFlight for one burst.
const inFlightHint = 256

// Start begins a capture of frames of up to frameSize bytes. Every poll that begins after it returns takes part.
func (s *Set) Start(filter *session.CaptureFilter, workers, frameSize int) (*Capture, error) {
	c := &Capture{ID: link.CaptureID(s.lastID.Add(1)), rings: make([]ring, workers)}
	c.SetFilter(filter)
	for i := range c.rings {
		r, memory := &c.rings[i], make([]byte, RingBytes/frameSize*frameSize)
		r.inFlight = make(map[unsafe.Pointer]*link.Frame, inFlightHint)
		for room := range slices.Chunk(memory, frameSize) {
			r.frames = append(r.frames, link.Frame{Data: room})
		}
	}
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if len(s.Running()) >= link.MaxCaptures {
		return nil, ErrTooMany
	}
	s.running.Store(new(append(slices.Clone(s.Running()), c)))
	return c, nil
}

// Stop ends the capture with an ID, if it is running.
func (s *Set) Stop(id link.CaptureID) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	rest := slices.DeleteFunc(slices.Clone(s.Running()), func(c *Capture) bool { return c.ID == id })
	if len(rest) == 0 {
		s.running.Store(nil)
	} else {
		s.running.Store(&rest)
	}
}

// Running returns the running captures, or nil if there are none. It takes no lock. The caller must not change the slice.
func (s *Set) Running() []*Capture {
	if running := s.running.Load(); running != nil {
		return *running
	}
	return nil
}

// Find returns the running capture with an ID, or nil.
func (s *Set) Find(id link.CaptureID) *Capture {
	for _, c := range s.Running() {
		if c.ID == id {
			return c
		}
	}
	return nil
}

// SetFilter replaces the capture's filter with a copy of the given one.
func (c *Capture) SetFilter(filter *session.CaptureFilter) {
	c.filter.Store(&session.CaptureFilter{
		Prefixes: slices.Clone(filter.Prefixes), Instances: slices.Clone(filter.Instances),
		TEIDs: slices.Clone(filter.TEIDs), Tunnels: slices.Clone(filter.Tunnels),
	})
}

// Read returns the frames since the last call, and how many more were lost. Only one goroutine may call it.
func (c *Capture) Read() (frames []link.Frame, lost uint64) {
	for i := range c.rings {
		r := &c.rings[i]
		for next, end := r.read.Load(), r.published.Load(); next < end; next = r.read.Add(1) {
			frame := r.frames[next%uint64(len(r.frames))]
			frame.Data = slices.Clone(frame.Data)
			if frame.Link == port.Interconnect {
				frame.Data = stripInterconnectHeaders(frame.Data)
			}
			frames = append(frames, frame)
		}
	}
	return frames, c.lost.Swap(0)
}
