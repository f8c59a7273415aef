package sim

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/client"
)

const (
	maxChurning = 4000
	// churnPatience is how long a cluster may refuse writes before the run fails.
	churnPatience = 3 * time.Minute
)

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
	sessions []*api.Session
	slowest  time.Duration
	err      error
}

func startChurn(ctx context.Context, l *Load) *churn {
	l.cluster.AttemptTimeout = callTimeout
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
	var deletes, adds []*api.Write
	c.waiting = slices.DeleteFunc(c.waiting, func(p pausedSubscriber) bool {
		s := &c.subscribers[p.index]
		quiet := s.sent == s.delivered || now-p.since > lostAfter
		if quiet {
			c.writing = append(c.writing, p.index)
			deletes = append(deletes, client.Delete(s.id))
			adds = append(adds, client.Add(c.sessionOf(p.index, s.generation+1)))
		}
		return quiet
	})
	if len(c.writing) > 0 {
		go func() { c.written <- c.replace(deletes, adds) }()
	}
}

func (c *churn) replace(deletes, adds []*api.Write) (r replacement) {
	ctx, cancel := context.WithTimeout(c.ctx, churnPatience)
	defer cancel()
	for _, writes := range [][]*api.Write{deletes, adds} {
		begun := time.Now()
		results, err := c.cluster.Apply(ctx, writes...)
		r.sessions, r.slowest = nil, max(r.slowest, time.Since(begun))
		for _, result := range results {
			r.sessions, err = append(r.sessions, result.Session), cmp.Or(err, client.Err(result))
		}
		if err != nil {
			return replacement{err: fmt.Errorf("churn: %w", err)}
		}
	}
	return r
}

func (c *churn) collect() {
	r := <-c.written
	for i, created := range r.sessions {
		c.record(c.writing[i], created)
		c.subscribers[c.writing[i]].paused = false
	}
	c.replaced, c.slowest, c.err, c.writing = c.replaced+len(r.sessions), max(c.slowest, r.slowest), r.err, nil
}

func (c *churn) finish(result *Result) error {
	if len(c.writing) > 0 {
		c.collect()
	}
	for i := range c.subscribers {
		c.subscribers[i].paused = false
	}
	c.cluster.AttemptTimeout = 0
	result.Churned, result.SlowestWriteMS = c.replaced, float64(c.slowest.Microseconds())/1000
	return c.err
}
