// Package batch lets concurrent callers share one costly operation, such as a call to
// another node or an fsync.
//
// A caller passes one input to [Batcher.Do] and waits for its output. A [Batcher] runs one
// batch at a time, and the calls that arrive meanwhile share the next batch. No timer is
// involved: a lone call starts at once, and batches grow with the load. A call's batch always
// begins after the call, so its output is never older than the call.
//
// Several Batchers may share a [Limiter], which bounds how many of their batches run at once.
package batch

import (
	"context"
	"slices"
	"sync"
	"time"
)

// maxHoldTime is how long a batch counts against its Limiter. A slower batch runs on, but lets another start.
const maxHoldTime = 25 * time.Millisecond

// Limiter limits how many batches several Batchers run at once. Under load, the waiting
// batches fill up meanwhile, and fewer and fuller batches leave more CPU time for other work.
type Limiter struct {
	running chan struct{} // a semaphore, with an element for each batch that counts
}

// NewLimiter returns a Limiter that lets up to limit batches run at once.
func NewLimiter(limit int) *Limiter { return &Limiter{running: make(chan struct{}, limit)} }

// acquire waits until a batch may start. The caller calls release when the batch has ended. A nil Limiter never waits.
func (l *Limiter) acquire() (release func()) {
	if l == nil {
		return func() {}
	}
	l.running <- struct{}{}
	overdue := time.AfterFunc(maxHoldTime, func() { <-l.running })
	return func() {
		if stopped := overdue.Stop(); stopped {
			<-l.running
		}
	}
}

// Batcher gathers concurrent calls into batches. Its queue has no limit: it is as long as there are callers.
type Batcher[In, Out any] struct {
	limiter  *Limiter
	maxBatch int
	process  func([]In) ([]Out, error)

	mutex   sync.Mutex // guards waiting and running
	waiting []*call[In, Out]
	running bool // whether a goroutine is in run
}

// call is one call of Do. Its out and err are set before done is closed.
type call[In, Out any] struct {
	ctx  context.Context
	in   In
	out  Out
	err  error
	done chan struct{}
}

// New returns a Batcher that passes up to maxBatch inputs at a time to process. That function returns an
// output for each input, or an error for all. It must end by itself, as nothing cancels it. The limiter may be nil.
func New[In, Out any](limiter *Limiter, maxBatch int, process func([]In) ([]Out, error)) *Batcher[In, Out] {
	return &Batcher[In, Out]{limiter: limiter, maxBatch: maxBatch, process: process}
}

// Do adds in to a batch that begins after the call, and waits for its output. If ctx ends
// first, the input may or may not have been in a batch, but is in no batch that begins later.
func (b *Batcher[In, Out]) Do(ctx context.Context, in In) (out Out, err error) {
	c := &call[In, Out]{ctx: ctx, in: in, done: make(chan struct{})}
	b.mutex.Lock()
	b.waiting = append(b.waiting, c)
	if !b.running {
		b.running = true
		go b.run()
	}
	b.mutex.Unlock()
	select {
	case <-c.done:
		return c.out, c.err
	case <-ctx.Done():
		return out, ctx.Err()
	}
}

// run processes one batch after another, until no call waits.
func (b *Batcher[In, Out]) run() {
	for running := true; running; {
		release := b.limiter.acquire()
		calls := b.takeBatch()
		if len(calls) > 0 {
			b.processBatch(calls)
		}
		release()

		b.mutex.Lock()
		running = len(b.waiting) > 0
		b.running = running
		b.mutex.Unlock()
	}
}

// takeBatch drops the waiting calls whose context has ended, and takes up to maxBatch of the others, oldest first.
func (b *Batcher[In, Out]) takeBatch() []*call[In, Out] {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	calls := slices.DeleteFunc(b.waiting, func(c *call[In, Out]) bool { return c.ctx.Err() != nil })
	count := min(len(calls), b.maxBatch)
	b.waiting = slices.Clone(calls[count:])
	return calls[:count]
}

// processBatch passes the calls' inputs to process, and wakes each caller with its result.
func (b *Batcher[In, Out]) processBatch(calls []*call[In, Out]) {
	ins := make([]In, len(calls))
	for i, c := range calls {
		ins[i] = c.in
	}
	outs, err := b.process(ins)
	for i, c := range calls {
		c.err = err
		if err == nil {
			c.out = outs[i]
		}
		close(c.done)
	}
}
