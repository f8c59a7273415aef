package sim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
)

// maxChurning is the most subscribers whose sessions are being replaced at once.
const maxChurning = 4000

// churn replaces sessions under traffic. A subscriber pauses until its packets have arrived, gets
// a new session with a new tunnel, and resumes as soon as the gateway acknowledges that session.
// Only the requests to the gateway run outside the traffic's goroutine.
type churn struct {
	*Load
	ctx       context.Context
	credit    float64            // replacements that are due by the rate, and not yet begun
	last      time.Duration      // when step last ran
	draining  []pausedSubscriber // paused, with packets possibly still in flight
	replacing []int              // the indices of the subscribers in the batch under way
	results   chan replacement   // delivers that batch's result

	replaced int
	slowest  time.Duration // the longest time that a batch took
	err      error
}

// pausedSubscriber is a subscriber that sends nothing while it waits for a new session.
type pausedSubscriber struct {
	index int
	since time.Duration
}

// replacement is the result of replacing a batch of sessions.
type replacement struct {
	assignments []assignment // the new sessions, in the order of the batch
	slowest     time.Duration
	err         error
}

// startChurn returns a churn that begins now. Its writes outlast ctx, so that the Load knows of every session.
func startChurn(ctx context.Context, l *Load) *churn {
	return &churn{Load: l, ctx: context.WithoutCancel(ctx), last: l.endpoint.now(), results: make(chan replacement, 1)}
}

// step pauses the subscribers that are due, collects a finished batch, and starts the next batch.
// The traffic's loop calls it, and it never blocks.
func (c *churn) step(now time.Duration) {
	if c.options.Churn == 0 || c.err != nil {
		return
	}
	c.credit = min(c.credit+(now-c.last).Seconds()*float64(c.options.Churn), maxChurning)
	c.last = now
	for ; c.credit >= 1 && len(c.draining)+len(c.replacing) < min(maxChurning, max(1, len(c.subscribers)/4)); c.credit-- {
		index := rand.IntN(len(c.subscribers))
		for c.subscribers[index].paused {
			index = rand.IntN(len(c.subscribers))
		}
		c.subscribers[index].paused = true
		c.draining = append(c.draining, pausedSubscriber{index: index, since: now})
	}
	if len(c.results) > 0 {
		c.collect()
	}
	if len(c.replacing) > 0 {
		return
	}
	// The next batch is the subscribers whose packets have all arrived, or have had time to.
	c.draining = slices.DeleteFunc(c.draining, func(p pausedSubscriber) bool {
		s := &c.subscribers[p.index]
		quiet := s.sent == s.delivered || now-p.since > lostAfter
		if quiet {
			c.replacing = append(c.replacing, p.index)
		}
		return quiet
	})
	if len(c.replacing) > 0 {
		go func() { c.results <- c.control.replace(c.ctx, c.replacing) }()
	}
}

// collect waits for the batch under way, and resumes its subscribers with their new sessions.
func (c *churn) collect() {
	r := <-c.results
	for i, assigned := range r.assignments {
		s := &c.subscribers[c.replacing[i]]
		s.assign(assigned)
		s.paused = false
	}
	c.replaced += len(r.assignments)
	c.slowest = max(c.slowest, r.slowest)
	c.replacing = nil
	if r.err != nil {
		c.err = fmt.Errorf("churn: %w", r.err)
	}
}

// finish waits for the last batch, resumes every subscriber, and adds the churn's figures to the result.
func (c *churn) finish(result *Result) error {
	if len(c.replacing) > 0 {
		c.collect()
	}
	for i := range c.subscribers {
		c.subscribers[i].paused = false
	}
	result.Churned = c.replaced
	result.SlowestWriteMS = float64(c.slowest.Microseconds()) / 1000
	return c.err
}
