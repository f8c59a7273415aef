package sim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/bricks/bricks/gtpu"
)

const (
	// A search ends once it has the rate to within this part of the most that was forwarded.
	resolution = 1.0 / 64
	// SearchTrials is the most trials in a search: three at no set rate, one at the top, and one for each halving.
	SearchTrials = 3 + 1 + 6
	// nearSender is the part of the sender's best rate above which it counts as the limit.
	nearSender = 0.95
)

// Search looks for the highest rate that a gateway forwards without loss, in the
// manner of RFC 2544.
type Search struct {
	// Size and Direction are as in Options.
	Size, Direction string
	// Trial is how long each rate is offered.
	Trial time.Duration
	// Tolerance is the percentage of packets that a trial may lose.
	Tolerance float64
}

// Check reports what is wrong with the search.
func (s Search) Check() error {
	switch {
	case s.Trial < 10*time.Millisecond || s.Trial > 10*time.Minute:
		return errors.New("--trial must be from 10ms to 10m")
	case !(s.Tolerance >= 0 && s.Tolerance < 100):
		return errors.New("--loss must be a percentage below 100")
	}
	return Options{Sessions: 1, Family: "ipv4", Size: s.Size, Direction: s.Direction}.Check()
}

// Throughput is what a Search found.
type Throughput struct {
	// Flooded is the trial in which the sender did all it could.
	Flooded Result
	// Windowed is the one in which packets went as fast as they came back. The gateway
	// neither idled nor worked in vain, so this has the Cost to compare.
	Windowed Result
	// LossFree is the fastest that passed, or zero if none did.
	LossFree Result
	// TesterLimited says that the sender or the receiver, and not the gateway, kept LossFree down.
	TesterLimited bool
}

// Search runs a search's trials, and calls step after each. A wrong packet ends it.
func (l *Load) Search(ctx context.Context, s Search, step func()) (Throughput, error) {
	defer func(options Options) { l.options = options }(l.options)
	l.options.Size, l.options.Direction = s.Size, s.Direction
	return s.run(func(rate int) (Result, error) {
		defer step()
		return l.trial(ctx, rate, s.Trial), ctx.Err()
	})
}

func (l *Load) trial(ctx context.Context, rate int, length time.Duration) Result {
	t := l.newTraffic()
	// Making up for a pause would offer more than the rate, and a sleeping tester would add its waking to the latency.
	t.pace = pace{rate: rate, backlog: time.Millisecond, patience: min(max(length/4, 50*time.Millisecond), 2*time.Second), polling: true}
	t.flow(func(now time.Duration) (int, gtpu.Direction, bool) {
		return l.pick(), t.nextDirection(), now-t.begun < length && ctx.Err() == nil
	})
	return t.result
}

func (s Search) run(offer func(rate int) (Result, error)) (found Throughput, err error) {
	try := func(rate float64) (r Result, passed bool) {
		if err == nil {
			r, err = offer(int(rate))
		}
		if r.Wrong > 0 {
			err = fmt.Errorf("%s: of %d packets, %d were wrong", s.Direction, r.Sent, r.Wrong)
		}
		return r, r.Delivered > 0 && s.tolerates(r.Lost, r.Sent)
	}
	try(0) // to find neighbours and fill caches
	if found.Windowed, _ = try(0); err == nil && found.Windowed.Delivered == 0 {
		return found, fmt.Errorf("%s: none of %d packets arrived", s.Direction, found.Windowed.Sent)
	}
	var passed bool
	if found.Flooded, passed = try(Flood); passed {
		found.LossFree, found.TesterLimited = found.Flooded, true
		return found, err
	}
	found.TesterLimited = s.blamesReceiver(found.Flooded)
	// Queues would let a short trial pass at more than the gateway can keep up.
	most := max(found.Flooded.PerSecond, found.Windowed.PerSecond, 1/resolution)
	for low, high, rate := 0.0, 1.0, 1.0; high-low > resolution && err == nil; rate = (low + high) / 2 {
		r, passed := try(rate * most)
		if !passed {
			high, found.TesterLimited = rate, s.blamesReceiver(r)
		} else if low = rate; r.Offered() > found.LossFree.Offered() {
			found.LossFree = r
		}
	}
	found.TesterLimited = found.TesterLimited || found.LossFree.Offered() >= nearSender*found.Flooded.Offered()
	return found, err
}

// blamesReceiver reports whether a failed trial would have passed, had the simulator kept up.
func (s Search) blamesReceiver(r Result) bool {
	return r.Missed > 0 && s.tolerates(r.Lost-min(r.Missed, r.Lost), r.Sent)
}

func (s Search) tolerates(lost, sent uint64) bool {
	return 100*float64(lost) <= s.Tolerance*float64(sent)
}
