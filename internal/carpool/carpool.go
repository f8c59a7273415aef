// Package carpool lets concurrent callers share a costly round trip. One trip is
// under way at a time, and whoever arrives meanwhile shares the next.
package carpool

import (
	"context"
	"slices"
	"sync"
	"time"
)

// After a trip with a crowd, the pool rests in proportion to it, so that the next
// is fuller: under load, trips cost more than the waiting does.
const (
	crowd      = 4
	restFactor = 2
	maxRest    = 40 * time.Millisecond
)

// Pool turns single calls into trips. Its queue is as long as it has callers.
type Pool[In, Out any] struct {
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
// returns an answer for each. It must end by itself.
func New[In, Out any](seats int, trip func([]In) ([]Out, error)) *Pool[In, Out] {
	return &Pool[In, Out]{seats: seats, trip: trip}
}

// Do waits for a trip that begins after the call. If ctx ends first, the call
// may or may not have gone with one, but goes with none that begins later.
func (p *Pool[In, Out]) Do(ctx context.Context, in In) (out Out, err error) {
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

func (p *Pool[In, Out]) drive() {
	for riders := p.board(); len(riders) > 0; riders = p.board() {
		ins := make([]In, len(riders))
		for i, r := range riders {
			ins[i] = r.in
		}
		begun := time.Now()
		outs, err := p.trip(ins)
		for i, r := range riders {
			if r.err = err; err == nil {
				r.out = outs[i]
			}
			close(r.done)
		}
		if len(riders) >= crowd && len(riders) < p.seats {
			time.Sleep(min(restFactor*time.Since(begun), maxRest))
		}
	}
}

func (p *Pool[In, Out]) board() (riders []*rider[In, Out]) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	riders = slices.DeleteFunc(p.waiting, func(r *rider[In, Out]) bool { return r.ctx.Err() != nil })
	count := min(len(riders), p.seats)
	p.waiting, p.underWay = slices.Clone(riders[count:]), count > 0
	return riders[:count]
}
