// Package usage makes what a node's workers count durable, and reports it.
//
//	meters ─ collect ─▶ the session's tally, in the RIB ─ review ─▶ its outbox ─▶ SMF
//
// Each node adds what it has counted to the session's tally, exactly once. A
// report is the tally minus the tally at the last report, and is written into the
// session before it is sent. So a move loses nothing, a crash loses what was not
// yet added, and no byte is in two reports.
package usage

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/bricks/bricks/internal/base/batch"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

const (
	// The meters are read this often, unless that would take more than one part in scanShare of a core.
	scanInterval = 50 * time.Millisecond
	scanShare    = 10
	// Counts are read at least this often, as they wrap after some seconds at full speed.
	longestPause = time.Second
	addPatience  = 5 * time.Second
)

// Config is the rest of the node.
type Config struct {
	RIB       *ribpartition.RIB
	Sessions  *sessions.Manager
	Forwarder link.Forwarder
	Courier   Courier
	Log       zerolog.Logger
}

// Keeper is one node's. Its methods are safe for concurrent use.
type Keeper struct {
	Config
	source uint64 // names this run of the node
	ctx    context.Context
	stop   context.CancelFunc

	mutex     sync.Mutex
	shards    []*shard
	reviewing map[uint64]bool

	// For Run alone.
	meta          *ribpb.Meta
	usageInterval time.Duration // as meta says
}

// shard is the usage that waits to be added to one shard's records.
type shard struct {
	unsaved map[uint64]ribpartition.Tally // at most one for each session; under the keeper's mutex
	due     chan struct{}
	saves   *batch.Batcher[struct{}, struct{}]

	// For the trip under way. An addition whose fate is unknown is repeated as it is.
	sequence uint64
	open     []ribpartition.Addition
}

// New returns a keeper for a node whose RIB has started.
func New(config Config) *Keeper {
	k := &Keeper{Config: config, source: rand.Uint64(), reviewing: map[uint64]bool{}}
	k.ctx, k.stop = context.WithCancel(context.Background())
	for range config.RIB.Meta().Shards {
		s := &shard{unsaved: map[uint64]ribpartition.Tally{}, due: make(chan struct{}, 1)}
		s.saves = batch.New(nil, 1<<20, func(riders []struct{}) ([]struct{}, error) { return riders, k.add(s) })
		k.shards = append(k.shards, s)
	}
	return k
}

// Run makes checkpoints and reports until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	var duties sync.WaitGroup
	defer duties.Wait()
	defer k.stop()
	for _, s := range k.shards {
		duties.Go(func() { k.keepSaving(s) })
	}
	var scanned, checkpointed uint64 // the traffic by then
	var checkpointAt time.Time
	for rest := scanInterval; pause.For(ctx, rest); {
		now, progress := time.Now(), link.Ask(k.Forwarder, link.GetUsageProgress{})
		traffic := progress.Packets
		checkpoint := traffic != checkpointed && !now.Before(checkpointAt)
		if checkpoint {
			// The rest of the interval is for the addition to reach the disks.
			checkpointed, checkpointAt = traffic, now.Add(k.interval()*3/4-scanInterval/2)
		}
		if checkpoint || traffic != scanned || progress.NextAlarm <= now.UnixMilli() {
			scanned = traffic
			for _, id := range k.collect(checkpoint) {
				if k.beginReview(id) {
					duties.Go(func() { k.review(ctx, id) })
				}
			}
		}
		k.gather()
		if rest = min(max(scanInterval, scanShare*time.Since(now)), longestPause); time.Until(checkpointAt) > 0 {
			rest = min(rest, time.Until(checkpointAt))
		}
	}
}

func (k *Keeper) interval() time.Duration {
	if meta := k.RIB.Meta(); meta != k.meta {
		k.meta, k.usageInterval = meta, settings.Of(meta.Settings).UsageInterval
	}
	return k.usageInterval
}

func (k *Keeper) collect(checkpoint bool) (alarms []uint64) {
	return link.Ask(k.Forwarder, link.ScanUsage{Now: time.Now().UnixMilli(), Checkpoint: checkpoint})
}

// gather hands the shards what has been collected, and what is new in some sessions.
func (k *Keeper) gather(ids ...uint64) {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	for id, counters := range link.Ask(k.Forwarder, link.TakeUsage{IDs: ids}) {
		s, amount := k.shards[ribpartition.ShardOf(id, len(k.shards))], ribpartition.TallyOf(counters)
		if earlier := s.unsaved[id]; earlier != nil {
			amount = amount.Plus(earlier, nil)
		}
		s.unsaved[id] = amount
	}
	for _, s := range k.shards {
		if len(s.unsaved) > 0 && len(s.due) == 0 {
			s.due <- struct{}{}
		}
	}
}

func (k *Keeper) keepSaving(s *shard) {
	for {
		select {
		case <-k.ctx.Done():
			return
		case <-s.due:
		}
		for saved := false; !saved && k.ctx.Err() == nil; {
			_, err := s.saves.Do(k.ctx, struct{}{})
			saved = err == nil
		}
	}
}

// add sends a shard the additions that are left over, and then what waits.
func (k *Keeper) add(s *shard) error {
	ctx, cancel := context.WithTimeout(k.ctx, addPatience)
	defer cancel()
	if err := k.finish(ctx, s); err != nil {
		return err
	}
	k.mutex.Lock()
	unsaved := s.unsaved
	s.unsaved = map[uint64]ribpartition.Tally{}
	k.mutex.Unlock()
	for id, amount := range unsaved {
		if len(s.open) == 0 || len(s.open[len(s.open)-1].IDs) == ribpartition.MaxAdditions {
			s.sequence++
			s.open = append(s.open, ribpartition.Addition{Source: k.source, Sequence: s.sequence})
		}
		last := &s.open[len(s.open)-1]
		last.IDs, last.Amounts = append(last.IDs, id), append(last.Amounts, amount)
	}
	return k.finish(ctx, s)
}

func (k *Keeper) finish(ctx context.Context, s *shard) error {
	var totals session.Totals
	for ; len(s.open) > 0; s.open = s.open[1:] {
		tallies, err := k.RIB.Add(ctx, s.open[0])
		if err != nil {
			return err
		}
		for i, tally := range tallies {
			ribpartition.Tally(tally).Decode(totals[:])
			k.Forwarder.Tell(link.SetTotals{ID: s.open[0].IDs[i], Totals: totals})
		}
	}
	s.open = nil
	return nil
}

// Save returns once all that this node has counted for some sessions is durable.
func (k *Keeper) Save(ctx context.Context, ids ...uint64) error {
	if err := k.Forwarder.Order(ctx, link.Quiesce{}); err != nil {
		return err
	}
	k.gather(ids...)
	concerned := map[*shard]bool{}
	for _, id := range ids {
		concerned[k.shards[ribpartition.ShardOf(id, len(k.shards))]] = true
	}
	return k.await(ctx, func(s *shard) bool { return concerned[s] })
}

// Checkpoint saves now what the next checkpoint would, as before a planned stop.
func (k *Keeper) Checkpoint(ctx context.Context) error {
	k.collect(true)
	k.gather()
	return k.await(ctx, func(*shard) bool { return true })
}

func (k *Keeper) await(ctx context.Context, concerned func(*shard) bool) error {
	var saves errgroup.Group
	for _, s := range k.shards {
		if concerned(s) {
			saves.Go(func() error {
				_, err := s.saves.Do(ctx, struct{}{})
				return err
			})
		}
	}
	return saves.Wait()
}
