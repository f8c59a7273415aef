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
	firstLevel     = 10_000
	maxTurnover    = firstLevel / 2
	maxOutstanding = 4096
)

// FillOptions describe a benchmark of session establishment.
type FillOptions struct {
	PFCP                  PFCPOptions
	Sessions, Outstanding int
	// Window is how long establishments are timed at each level.
	Window time.Duration
	// Keep leaves the sessions in the gateway.
	Keep bool
	// Beside is how many subscribers an earlier run has kept. This one takes the next.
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

// Level is how fast a gateway is with so many sessions.
type Level struct {
	// SIMD names the vector instructions that the nodes' tables used.
	SIMD     string `json:"simd,omitempty"`
	Sessions int    `json:"sessions"`
	// FillingPerSecond is the establishments a second on the way up from the level before.
	FillingPerSecond float64 `json:"filling_per_second"`
	// The rest is for the window at this level.
	Established      int     `json:"established"`
	PerSecond        float64 `json:"per_second"`
	Latency          Latency `json:"latency_us"`
	DeletedPerSecond float64 `json:"deleted_per_second"`
	Retransmitted    uint64  `json:"retransmitted"`
}

type filler struct {
	FillOptions
	client *smf.Client
	// By the subscriber's index. A SEID of 0 means no session.
	seids []uint64
	teids []uint32

	latencies struct {
		sync.Mutex
		histogram
	}
}

// Fill establishes Open5GS's 5G sessions, and pauses at 10,000, at every tenfold of
// that, and at the end. A gateway passes the first levels too quickly for a steady
// figure, so at each it deletes and establishes the newest sessions over and over.
// With an error it returns the levels that it did measure.
func Fill(ctx context.Context, testbed lab.Testbed, options FillOptions) (levels []Level, err error) {
	if err := options.Check(); err != nil {
		return nil, err
	}
	f := &filler{FillOptions: options, seids: make([]uint64, options.Sessions), teids: make([]uint32, options.Sessions)}
	if f.client, err = options.PFCP.associate(ctx, testbed, nil); err != nil {
		return nil, err
	}
	bar := cli.Progress("establishing", options.Sessions)
	defer bar.Close()
	for from := 0; from < options.Sessions; {
		level := Level{Sessions: min(max(firstLevel, 10*from), options.Sessions)}
		if err = f.measure(ctx, from, &level); err != nil {
			break
		}
		levels, from = append(levels, level), level.Sessions
		_ = bar.Set(from)
	}
	if !options.Keep {
		_, deleteErr := f.timed(context.WithoutCancel(ctx), 0, options.Sessions, f.delete)
		err = errors.Join(err, deleteErr)
		release(f.client)
	}
	return levels, errors.Join(err, f.client.Close())
}

func (f *filler) measure(ctx context.Context, from int, level *Level) error {
	to := level.Sessions
	filling, err := f.timed(ctx, from, to, f.establish)
	if err != nil {
		return err
	}
	f.latencies.histogram = histogram{}
	turnover, before := min((to+1)/2, maxTurnover), f.client.Counts()
	var establishing, deleting time.Duration
	for ; establishing < f.Window; level.Established += turnover {
		down, err := f.timed(ctx, to-turnover, to, f.delete)
		if err != nil {
			return err
		}
		up, err := f.timed(ctx, to-turnover, to, f.establish)
		if err != nil {
			return err
		}
		establishing, deleting = establishing+up, deleting+down
	}
	level.FillingPerSecond = float64(to-from) / filling.Seconds()
	level.PerSecond = float64(level.Established) / establishing.Seconds()
	level.DeletedPerSecond = float64(level.Established) / deleting.Seconds()
	level.Latency, level.Retransmitted = f.latencies.summary(), f.client.Counts().Retransmitted-before.Retransmitted
	if !distinct(f.seids[:to]) || !distinct(f.teids[:to]) {
		return errors.New("the gateway gave two sessions the same SEID or TEID")
	}
	return nil
}

func distinct[T uint32 | uint64](values []T) bool {
	return len(slices.Compact(slices.Sorted(slices.Values(values)))) == len(values)
}

func (f *filler) timed(ctx context.Context, from, to int, request func(context.Context, int) error) (time.Duration, error) {
	begun := time.Now()
	err := concurrently(ctx, to-from, f.Outstanding, func(ctx context.Context, i int) error { return request(ctx, from+i) })
	return time.Since(begun), err
}

func (f *filler) establish(ctx context.Context, index int) error {
	who := profileOf(f.Beside+index, "ipv4")
	who.qfi = 1
	session, begun := who.idleSession(f.client, f.Beside+index, 0), time.Now()
	_, err := f.client.Establish(ctx, session)
	f.seids[index], f.teids[index] = session.GatewaySEID, session.Uplink.TEID
	f.latencies.Lock()
	defer f.latencies.Unlock()
	f.latencies.add(time.Since(begun))
	return err
}

func (f *filler) delete(ctx context.Context, index int) error {
	if f.seids[index] == 0 {
		return nil
	}
	_, err := f.client.Delete(ctx, &smf.Session{SEID: uint64(downlinkTEID(f.Beside+index, 0)), GatewaySEID: f.seids[index]})
	f.seids[index] = 0
	return err
}
