package sim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
)

const maxChurning = 4000

// churn replaces sessions under traffic. A subscriber pauses until its packets
// are in, gets a new session with a new tunnel, and resumes the instant that is
// acknowledged. Only the writes are off the traffic's goroutine.
type churn struct {
	*Load
	ctx     context.Context
	credit  float64
	last    time.Duration
	waiting []pausedSubscriber
	writing []int
	written chan replacement

	replaced int
	slowest  time.Duration
	err      error
}

type pausedSubscriber struct {
	index int
	since time.Duration
}

type replacement struct {
	grants  []grant
	slowest time.Duration
	err     error
}

func startChurn(ctx context.Context, l *Load) *churn {
	return &churn{Load: l, ctx: context.WithoutCancel(ctx), last: l.endpoint.now(), written: make(chan replacement, 1)}
}

func (c *churn) step(now time.Duration) {
	if c.options.Churn == 0 || c.err != nil {
		return
	}
	c.credit, c.last = min(c.credit+(now-c.last).Seconds()*float64(c.options.Churn), maxChurning), now
	for ; c.credit >= 1 && len(c.waiting)+len(c.writing) < min(maxChurning, max(1, len(c.subscribers)/4)); c.credit-- {
		index := rand.IntN(len(c.subscribers))
		for c.subscribers[index].paused {
			index = rand.IntN(len(c.subscribers))
		}
		c.subscribers[index].paused, c.waiting = true, append(c.waiting, pausedSubscriber{index, now})
	}
	if len(c.written) > 0 {
		c.collect()
	}
	if len(c.writing) > 0 {
		return
	}
	c.waiting = slices.DeleteFunc(c.waiting, func(p pausedSubscriber) bool {
		s := &c.subscribers[p.index]
		quiet := s.sent == s.delivered || now-p.since > lostAfter
		if quiet {
			c.writing = append(c.writing, p.index)
		}
		return quiet
	})
	if len(c.writing) > 0 {
		go func() { c.written <- c.control.replace(c.ctx, c.writing) }()
	}
}

func (c *churn) collect() {
	r := <-c.written
	for i, granted := range r.grants {
		s := &c.subscribers[c.writing[i]]
		s.take(granted)
		s.paused = false
	}
	c.replaced, c.slowest, c.writing = c.replaced+len(r.grants), max(c.slowest, r.slowest), nil
	if r.err != nil {
		c.err = fmt.Errorf("churn: %w", r.err)
	}
}

func (c *churn) finish(result *Result) error {
	if len(c.writing) > 0 {
		c.collect()
	}
	for i := range c.subscribers {
		c.subscribers[i].paused = false
	}
	result.Churned, result.SlowestWriteMS = c.replaced, float64(c.slowest.Microseconds())/1000
	return c.err
}
