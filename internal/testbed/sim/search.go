package sim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/bricks/bricks/gtpu"
)

const (
	// resolution ends a search: the rate is then known to within this fraction of the highest rate forwarded.
	resolution = 1.0 / 64
	// SearchTrials is the most trials in a search: three at no set rate, one at the highest rate
	// forwarded, and one for each halving.
	SearchTrials = 3 + 1 + 6
	// nearSender is the fraction of the sender's best rate above which the sender counts as the limit.
	nearSender = 0.95
)

// Search describes a search for the highest rate that a gateway forwards without loss, in the
// manner of RFC 2544 section 26.1.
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
	// Flooded is the trial in which packets were sent as fast as possible.
	Flooded Result
	// Windowed is the trial in which a fixed number of packets was kept in flight. The gateway neither idled
	// nor worked on packets that were then dropped, so this trial has the CPU cost to compare.
	Windowed Result
	// LossFree is the fastest trial that passed, or zero if none did.
	LossFree Result
	// SimulatorLimited says that the simulator's sender or receiver, and not the gateway, kept LossFree down.
	SimulatorLimited bool
}

// Search runs a search's trials, and calls afterTrial after each. An altered or misdirected packet ends the search.
func (l *Load) Search(ctx context.Context, s Search, afterTrial func()) (Throughput, error) {
	defer func(options Options) { l.options = options }(l.options)
	l.options.Size, l.options.Direction = s.Size, s.Direction
	return s.run(func(rate int) (Result, error) {
		defer afterTrial()
		result := l.trial(ctx, rate, s.Trial)
		return result, ctx.Err()
	})
}

// trial offers traffic at one rate for a length of time. With rate 0, packets go as fast as they come back.
func (l *Load) trial(ctx context.Context, rate int, length time.Duration) Result {
	t := l.newTraffic()
	// Making up for a pause would offer more than the rate, and a simulator that slept would add its wake-up time
	// to the latency.
	lossTimeout := min(max(length/4, 50*time.Millisecond), 2*time.Second)
	t.pace = pace{rate: rate, backlog: time.Millisecond, lossTimeout: lossTimeout, busyPoll: true}
	t.sendAndReceive(func(now time.Duration) (int, gtpu.Direction, bool) {
		return l.pickSubscriber(), t.nextDirection(), now-t.begun < length && ctx.Err() == nil
	})
	return t.result
}

// run carries out the binary search. It calls offer for each trial.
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
	try(0) // a warm-up, to resolve neighbours and fill caches
	found.Windowed, _ = try(0)
	if err == nil && found.Windowed.Delivered == 0 {
		return found, fmt.Errorf("%s: none of %d packets arrived", s.Direction, found.Windowed.Sent)
	}
	var passed bool
	found.Flooded, passed = try(Flood)
	if passed {
		found.LossFree = found.Flooded
		found.SimulatorLimited = true
		return found, err
	}
	found.SimulatorLimited = s.receiverCausedLoss(found.Flooded)
	// Search no higher than what was forwarded: queues would let a short trial pass at a rate
	// that the gateway cannot keep up.
	most := max(found.Flooded.PerSecond, found.Windowed.PerSecond, 1/resolution)
	for low, high, rate := 0.0, 1.0, 1.0; high-low > resolution && err == nil; rate = (low + high) / 2 {
		r, passed := try(rate * most)
		if !passed {
			high = rate
			found.SimulatorLimited = s.receiverCausedLoss(r)
			continue
		}
		low = rate
		if r.Offered() > found.LossFree.Offered() {
			found.LossFree = r
		}
	}
	found.SimulatorLimited = found.SimulatorLimited || found.LossFree.Offered() >= nearSender*found.Flooded.Offered()
	return found, err
}

// receiverCausedLoss reports whether a failed trial would have passed, had the simulator's receiver kept up.
func (s Search) receiverCausedLoss(r Result) bool {
	return r.Missed > 0 && s.tolerates(r.Lost-min(r.Missed, r.Lost), r.Sent)
}

// tolerates reports whether a trial that lost so many packets passes.
func (s Search) tolerates(lost, sent uint64) bool {
	return 100*float64(lost) <= s.Tolerance*float64(sent)
}
