// Package carpool lets concurrent callers share a costly round trip. One trip is
// under way at a time, and whoever arrives meanwhile shares the next.
package batch

import (
	"context"
	"slices"
	"sync"
	"time"
)

// maxLaneTime is how long a trip may keep others waiting. It goes on afterwards, but off the road.
const maxLaneTime = 25 * time.Millisecond

// Limiter limits the trips that several pools make at once. Under load, the others
// fill up meanwhile, and fewer and fuller trips leave more time for the rest.
type Limiter struct{ lanes chan struct{} }

// NewLimiter returns a road for so many trips at once.
func NewLimiter(lanes int) *Limiter { return &Limiter{make(chan struct{}, lanes)} }

func (r *Limiter) enter() (leave func()) {
	if r == nil {
		return func() {}
	}
	r.lanes <- struct{}{}
	overdue := time.AfterFunc(maxLaneTime, func() { <-r.lanes })
	return func() {
		if overdue.Stop() {
			<-r.lanes
		}
	}
}

// Batcher turns single calls into trips. Its queue is as long as it has callers.
type Batcher[In, Out any] struct {
	road  *Limiter
	seats int
	trip  func([]In) ([]Out, error)

	mutex    sync.Mutex
	waiting  []*rider[In, Out]
	underWay bool
}

type rider[In, Out any] struct {
	ctx  context.Context
	in   In
	out  Out
	err  error
	done chan struct{}
}

// New returns a pool whose trips take up to seats calls. Unless it fails, trip
// returns an answer for each. It must end by itself. The road may be nil.
func New[In, Out any](road *Limiter, seats int, trip func([]In) ([]Out, error)) *Batcher[In, Out] {
	return &Batcher[In, Out]{road: road, seats: seats, trip: trip}
}

// Do waits for a trip that begins after the call. If ctx ends first, the call
// may or may not have gone with one, but goes with none that begins later.
func (p *Batcher[In, Out]) Do(ctx context.Context, in In) (out Out, err error) {
	r := &rider[In, Out]{ctx: ctx, in: in, done: make(chan struct{})}
	p.mutex.Lock()
	if p.waiting = append(p.waiting, r); !p.underWay {
		p.underWay = true
		go p.drive()
	}
	p.mutex.Unlock()
	select {
	case <-r.done:
		return r.out, r.err
	case <-ctx.Done():
		return out, ctx.Err()
	}
}

func (p *Batcher[In, Out]) drive() {
	for more := true; more; more = p.carryOn() {
		leave := p.road.enter()
		if riders := p.board(); len(riders) > 0 {
			p.carry(riders)
		}
		leave()
	}
}

func (p *Batcher[In, Out]) carry(riders []*rider[In, Out]) {
	ins := make([]In, len(riders))
	for i, r := range riders {
		ins[i] = r.in
	}
	outs, err := p.trip(ins)
	for i, r := range riders {
		if r.err = err; err == nil {
			r.out = outs[i]
		}
		close(r.done)
	}
}

func (p *Batcher[In, Out]) carryOn() bool {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	p.underWay = len(p.waiting) > 0
	return p.underWay
}

func (p *Batcher[In, Out]) board() (riders []*rider[In, Out]) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	riders = slices.DeleteFunc(p.waiting, func(r *rider[In, Out]) bool { return r.ctx.Err() != nil })
	count := min(len(riders), p.seats)
	p.waiting = slices.Clone(riders[count:])
	return riders[:count]
}
