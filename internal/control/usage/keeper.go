package usage

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// RIB is the part of [ribpartition.RIB], the replicated store of sessions, that a Keeper uses.
type RIB interface {
	Meta() *ribpb.Meta
	Add(ctx context.Context, addition ribpartition.Addition) (tallies [][]byte, err error)
	Recall(ctx context.Context, id uint64, receipt *ribpb.Receipt) (ribpartition.RecallResult, error)
	WriteOne(ctx context.Context, write ribpartition.Write) (ribpartition.Outcome, error)
}

// Reporter sends Session Report Requests to SMFs (TS 29.244, 7.5.8). The PFCP server implements it.
type Reporter interface {
	// Sequence returns the PFCP sequence number for a new request.
	Sequence() uint32
	// Deliver sends a request, and returns once the SMF has answered. unknown is true if the SMF
	// answered that it does not know the session.
	Deliver(ctx context.Context, owner link.Owner, request *session.ReportRequest) (unknown bool, err error)
}

// Config holds the other parts of the node that a Keeper works with.
type Config struct {
	RIB       RIB
	Sessions  *sessions.Manager
	Forwarder link.Forwarder
	Reporter  Reporter
	Log       zerolog.Logger
}

// Keeper saves one node's usage counters to the RIB and sends due reports. Its methods are safe for concurrent use.
type Keeper struct {
	Config
	// source identifies this run of the node to the RIB, which recognises a repeated addition (a write that adds to
	// sessions' counters) by its source and sequence number.
	source uint64
	queues []*saveQueue // one for each of the RIB's shards

	// ctx ends when Run's context does. Additions run under ctx and not under a caller's context, since several
	// callers may share one addition.
	ctx  context.Context
	stop context.CancelFunc

	mutex     sync.Mutex      // guards reviewing, and each queue's unsaved
	reviewing map[uint64]bool // the IDs of the sessions that are being reviewed

	// Only Run uses these. They cache the setting usage.interval, and the cluster description that it came from.
	cachedInterval time.Duration
	cachedMeta     *ribpb.Meta
}

// New returns a Keeper for a node whose RIB has started.
func New(config Config) *Keeper {
	k := &Keeper{Config: config, source: rand.Uint64(), reviewing: map[uint64]bool{}}
	k.ctx, k.stop = context.WithCancel(context.Background())
	for range config.RIB.Meta().Shards {
		k.queues = append(k.queues, k.newSaveQueue())
	}
	return k
}

// Run scans the forwarder's counters until ctx ends. It saves the counters at each periodic checkpoint. A session's
// alarm goes off when a URR's threshold, quota or period may have run out, and Run then reviews that session: it makes
// and sends any due reports.
func (k *Keeper) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer k.stop()
	for _, queue := range k.queues {
		tasks.Go(func() { k.keepSaving(queue) })
	}
	var scans schedule
	for wait := scanInterval; pause.For(ctx, wait); {
		began := time.Now()
		progress := link.Ask(k.Forwarder, link.GetUsageProgress{})
		scan, checkpoint := scans.advance(began, progress, k.usageInterval())
		if scan {
			for _, id := range k.scan(checkpoint) {
				started := k.beginReview(id)
				if started {
					tasks.Go(func() { k.review(ctx, id) })
				}
			}
		}
		k.queueCounts()
		wait = scans.waitAfter(began, time.Now())
	}
}

// usageInterval returns the setting usage.interval. It parses the settings only when they may have changed.
func (k *Keeper) usageInterval() time.Duration {
	if meta := k.RIB.Meta(); meta != k.cachedMeta {
		k.cachedMeta, k.cachedInterval = meta, settings.Of(meta.Settings).UsageInterval
	}
	return k.cachedInterval
}

// scan has the forwarder read its counters, and returns the IDs of the sessions whose alarm has gone off. The forwarder
// sets those sessions' new counts aside for saving, and at a checkpoint the counts of all PFCP sessions.
func (k *Keeper) scan(checkpoint bool) (alarms []uint64) {
	return link.Ask(k.Forwarder, link.ScanUsage{Now: time.Now().UnixMilli(), Checkpoint: checkpoint})
}
