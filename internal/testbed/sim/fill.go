package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/smf"
)

const (
	firstLevel     = 10_000         // the first number of sessions (level) at which rates are measured
	maxTurnover    = firstLevel / 2 // the most sessions deleted and established again in one round
	maxOutstanding = 4096           // the most requests at once
)

// FillOptions describe a benchmark of session establishment.
type FillOptions struct {
	PFCP PFCPOptions
	// Sessions is how many sessions to reach, and Outstanding how many requests run at once.
	Sessions, Outstanding int
	// Window is how long establishments are timed at each level.
	Window time.Duration
	// Keep leaves the sessions in the gateway.
	Keep bool
	// Beside is how many subscribers an earlier run has left in the gateway. This run uses the
	// subscribers after those.
	Beside int
}

// Check reports what is wrong with the options.
func (o FillOptions) Check() error {
	switch {
	case o.Sessions < 1 || o.Sessions > MaxSessions:
		return fmt.Errorf("--sessions must be from 1 to %d", MaxSessions)
	case o.Beside < 0 || o.Beside > MaxSessions-o.Sessions:
		return fmt.Errorf("--beside must be from 0 to %d", MaxSessions-o.Sessions)
	case o.Outstanding < 1 || o.Outstanding > maxOutstanding:
		return fmt.Errorf("--outstanding must be from 1 to %d", maxOutstanding)
	case o.Window <= 0:
		return errors.New("--window must be above 0")
	}
	return nil
}

// Level is how fast a gateway establishes and deletes sessions while it holds a given number of them.
type Level struct {
	// SIMD names the vector instructions that the nodes' tables used.
	SIMD     string `json:"simd,omitempty"`
	Sessions int    `json:"sessions"`
	// FillingPerSecond is the rate of establishments on the way up from the previous level.
	FillingPerSecond float64 `json:"filling_per_second"`
	// The remaining fields are measured during the window at this level.
	Established      int     `json:"established"`
	PerSecond        float64 `json:"per_second"`
	Latency          Latency `json:"latency_us"`
	DeletedPerSecond float64 `json:"deleted_per_second"`
	Retransmitted    uint64  `json:"retransmitted"`
}

// filler is the state of one call of Fill.
type filler struct {
	FillOptions
	client *smf.Client
	// seids and teids hold the gateway's SEID and uplink TEID, by subscriber. A SEID of 0 means no session.
	seids []uint64
	teids []uint32

	latencies struct {
		sync.Mutex
		histogram
	}
}

// Fill measures how fast a gateway establishes 5G sessions like Open5GS's. It pauses at 10,000
// sessions, at every tenfold of that, and at the end. A gateway passes the first levels too
// quickly for a steady figure, so at each level Fill deletes and establishes the newest sessions
// over and over. With an error it returns the levels that it did measure.
func Fill(ctx context.Context, testbed lab.Testbed, options FillOptions) (levels []Level, err error) {
	if err := options.Check(); err != nil {
		return nil, err
	}
	f := &filler{FillOptions: options, seids: make([]uint64, options.Sessions), teids: make([]uint32, options.Sessions)}
	f.client, err = options.PFCP.associate(ctx, testbed, nil)
	if err != nil {
		return nil, err
	}
	bar := cli.Progress("establishing", options.Sessions)
	defer bar.Close()
	for from := 0; from < options.Sessions; {
		level := Level{Sessions: min(max(firstLevel, 10*from), options.Sessions)}
		err = f.measure(ctx, from, &level)
		if err != nil {
			break
		}
		levels = append(levels, level)
		from = level.Sessions
		_ = bar.Set(from)
	}
	if !options.Keep {
		_, deleteErr := f.timeRequests(context.WithoutCancel(ctx), 0, options.Sessions, f.delete)
		err = errors.Join(err, deleteErr)
		releaseAssociation(f.client)
	}
	return levels, errors.Join(err, f.client.Close())
}

// measure grows the gateway from a number of sessions to level.Sessions, and fills in the level's figures.
func (f *filler) measure(ctx context.Context, from int, level *Level) error {
	to := level.Sessions
	filling, err := f.timeRequests(ctx, from, to, f.establish)
	if err != nil {
		return err
	}
	f.latencies.histogram = histogram{}
	turnover := min((to+1)/2, maxTurnover)
	before := f.client.Counts()
	var establishing, deleting time.Duration
	for ; establishing < f.Window; level.Established += turnover {
		deleteTime, err := f.timeRequests(ctx, to-turnover, to, f.delete)
		if err != nil {
			return err
		}
		establishTime, err := f.timeRequests(ctx, to-turnover, to, f.establish)
		if err != nil {
			return err
		}
		establishing += establishTime
		deleting += deleteTime
	}
	level.FillingPerSecond = float64(to-from) / filling.Seconds()
	level.PerSecond = float64(level.Established) / establishing.Seconds()
	level.DeletedPerSecond = float64(level.Established) / deleting.Seconds()
	level.Latency = f.latencies.summary()
	level.Retransmitted = f.client.Counts().Retransmitted - before.Retransmitted
	if !distinct(f.seids[:to]) || !distinct(f.teids[:to]) {
		return errors.New("the gateway gave two sessions the same SEID or TEID")
	}
	return nil
}

// distinct reports whether no value occurs twice.
func distinct[T uint32 | uint64](values []T) bool {
	return len(slices.Compact(slices.Sorted(slices.Values(values)))) == len(values)
}

// timeRequests makes a request for each subscriber in [from, to), and returns how long they all took.
func (f *filler) timeRequests(ctx context.Context, from, to int, request func(context.Context, int) error) (time.Duration, error) {
	begun := time.Now()
	err := concurrently(ctx, to-from, f.Outstanding, func(ctx context.Context, i int) error { return request(ctx, from+i) })
	return time.Since(begun), err
}

// establish creates one subscriber's session, and records the latency.
func (f *filler) establish(ctx context.Context, index int) error {
	profile := profileOf(f.Beside+index, "ipv4")
	profile.qfi = 1 // any QFI makes it a 5G session
	session := profile.idleSession(f.client, f.Beside+index, 0)
	begun := time.Now()
	_, err := f.client.Establish(ctx, session)
	f.seids[index], f.teids[index] = session.GatewaySEID, session.Uplink.TEID
	f.latencies.Lock()
	defer f.latencies.Unlock()
	f.latencies.add(time.Since(begun))
	return err
}

// delete deletes one subscriber's session, if it has one.
func (f *filler) delete(ctx context.Context, index int) error {
	if f.seids[index] == 0 {
		return nil
	}
	_, err := f.client.Delete(ctx, &smf.Session{SEID: uint64(downlinkTEID(f.Beside+index, 0)), GatewaySEID: f.seids[index]})
	f.seids[index] = 0
	return err
}
