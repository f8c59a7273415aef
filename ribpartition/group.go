package ribpartition

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"github.com/rs/zerolog"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/ribpartition/internal/logstore"
	"github.com/bricks/bricks/ribpartition/internal/transport"
)

const (
	// metaGroup is the ID of the raft group that keeps ribpb.Meta: the cluster's members, settings and placement
	// of work. The shards, which each keep a part of the records, are groups 0, 1, ...
	metaGroup = 0xfffe

	// A snapshot is due once the log has reached the state's size divided by stateToLogRatio, and at
	// least minLogBeforeSnapshot bytes. At a start, replaying a log takes far longer than reading a snapshot.
	stateToLogRatio      = 2
	minLogBeforeSnapshot = 4 << 20
	// entryOverhead is added to each entry's size, for what storing and replaying it costs.
	entryOverhead = 512

	trailingEntries = 64 // entries that stay in the log after a snapshot
	raftTimeout     = 5 * time.Second
)

var errNotLeader = errors.New("no leader")

// group is this node's replica of one raft group.
type group struct {
	id      int // a shard's number, or metaGroup
	raft    *raft.Raft
	storage *logstore.Store
	fsm     *fsm
	log     zerolog.Logger
	stop    context.CancelFunc
	running sync.WaitGroup

	transport *raft.NetworkTransport
	// Only watchLeaders uses these two fields. It starts an election before raft's timeout when the leader is dead.
	lastLeader raft.ServerID // the last leader that raft knew of
	// contactAtElection is raft's LastContact as of the last such election. Until it changes, no other is started.
	contactAtElection time.Time
}

// openGroup starts this node's replica of a raft group. It does none of a leader's work until run is called.
func (r *RIB) openGroup(id int, m machine) (*group, error) {
	g := &group{id: id, fsm: &fsm{machine: m, fail: r.fail}, log: r.log.With().Str("group", groupName(id)).Logger()}
	var err error
	g.storage, err = logstore.Open(groupDir(r.config.Dir, id), r.fail)
	if err != nil {
		return nil, err
	}
	config := raft.DefaultConfig()
	config.LocalID = raft.ServerID(r.identity.Incarnation)
	config.LeaderLeaseTimeout = r.config.ElectionTimeout
	config.HeartbeatTimeout = r.config.ElectionTimeout + time.Millisecond // so that campaign can shorten it
	config.ElectionTimeout = config.HeartbeatTimeout
	config.MaxAppendEntries, config.TrailingLogs = 16, trailingEntries
	config.SnapshotThreshold = math.MaxUint64       // raft counts entries, but these differ in size; see compactLoop
	config.CommitTimeout = r.config.ElectionTimeout // nothing waits for a follower to apply, so idle groups may be quiet
	config.ShutdownOnRemove = false
	config.Logger = raftLogger(g.log)
	g.transport = raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: r.mux.Open(id, r.raftAddress()), MaxPool: 2, Timeout: raftTimeout, Logger: config.Logger, MsgpackUseNewTimeFormat: true,
		// A leader has one entry under way, so pipelining gains nothing; and raft's
		// pipeline can deadlock after a follower refuses an entry.
		MaxRPCsInFlight: 1,
	})
	logs, err := raft.NewLogCache(trailingEntries/2, g.storage)
	if err == nil {
		g.raft, err = raft.NewRaft(config, g.fsm, logs, g.storage, g.storage.Snapshots(), g.transport)
	}
	if err != nil {
		return nil, errors.Join(logstore.Damaged(g.storage.Dir(), err), g.transport.Close(), g.storage.Close())
	}
	return g, nil
}

func groupName(id int) string {
	if id == metaGroup {
		return "meta"
	}
	return fmt.Sprint("shard ", id)
}

// run starts the goroutines that follow changes of leadership and compact the log.
func (g *group) run(ctx context.Context) {
	ctx, g.stop = context.WithCancel(ctx)
	g.running.Go(func() { g.followLeadership(ctx) })
	g.running.Go(func() { g.compactLoop(ctx) })
}

// close stops the replica, and closes its connections and its storage.
func (g *group) close(m *transport.Mux) error {
	g.stop()
	m.CloseStreams(func(id int) bool { return id == g.id }) // first, or shutting down waits for dials
	err := g.raft.Shutdown().Error()
	g.running.Wait()
	return errors.Join(err, g.storage.Close())
}

// bootstrap creates the raft group with the given raft addresses as voters. It does nothing if the replica has state already.
func (g *group) bootstrap(addresses []string) error {
	var configuration raft.Configuration
	for _, address := range addresses {
		configuration.Servers = append(configuration.Servers, raftServer(address, raft.Voter))
	}
	if err := g.raft.BootstrapCluster(configuration).Error(); !errors.Is(err, raft.ErrCantBootstrap) {
		return err
	}
	return nil
}

// campaign makes a replica that has just started begin an election now, if it knows
// no leader. Raft has no call for that, but checks at once when its timeout shrinks.
func (g *group) campaign() error {
	config := g.raft.ReloadableConfig()
	config.HeartbeatTimeout--
	return g.raft.ReloadConfig(config)
}

// followLeadership runs lead while this replica is the leader, and cancels it when the leadership ends.
func (g *group) followLeadership(ctx context.Context) {
	var leading sync.WaitGroup
	defer leading.Wait()
	resign := func(error) {}
	for {
		select {
		case <-ctx.Done():
			resign(errNotLeader)
			return
		case isLeader := <-g.raft.LeaderCh():
			resign(errNotLeader)
			leading.Wait()
			if isLeader {
				var term context.Context
				term, resign = context.WithCancelCause(ctx)
				leading.Go(func() { g.lead(term) })
			}
		}
	}
}

// lead waits until all earlier entries are applied, and then runs the state machine's work as leader.
// It starts over if that work returns before ctx ends.
func (g *group) lead(ctx context.Context) {
	for ctx.Err() == nil {
		term := g.raft.CurrentTerm()
		err := await(ctx, g.raft.Barrier(0))
		if err == nil && g.raft.CurrentTerm() == term {
			g.log.Info().Uint64("term", term).Msg("leading")
			g.fsm.lead(ctx, term)
		}
		pause.For(ctx, retryInterval)
	}
}

// verifyLeader checks with a quorum that this replica still leads in term.
func (g *group) verifyLeader(ctx context.Context, term uint64) error {
	err := await(ctx, g.raft.VerifyLeader())
	if err != nil || g.raft.CurrentTerm() != term {
		return errNotLeader
	}
	return nil
}

// commit appends message to the log, and returns the state machine's result once the entry is applied.
func (g *group) commit(ctx context.Context, message proto.Message) (any, error) {
	entry, err := proto.MarshalOptions{}.MarshalAppend([]byte{storedFormat}, message)
	if err != nil {
		return nil, err
	}
	future := g.raft.Apply(entry, raftTimeout)
	if err := await(ctx, future); err != nil {
		return nil, err
	}
	if err, failed := future.Response().(error); failed {
		return nil, err
	}
	return future.Response(), nil
}

// compactLoop takes a snapshot whenever one is due. It also releases the log's mapped
// pages after each snapshot, and each time the log has grown by minLogBeforeSnapshot.
func (g *group) compactLoop(ctx context.Context) {
	loggedAtUnmap := 0 // the log's size when its pages were last released
	for pause.For(ctx, time.Second) {
		logged := int(g.fsm.logged.Load())
		if logged >= max(minLogBeforeSnapshot, g.fsm.size()/stateToLogRatio) {
			g.takeSnapshot(ctx)
		}
		if logged < loggedAtUnmap || logged > loggedAtUnmap+minLogBeforeSnapshot {
			g.storage.Unmap()
			loggedAtUnmap = logged
		}
	}
}

// takeSnapshot takes a snapshot now, and reports a disk error as a storage failure.
func (g *group) takeSnapshot(ctx context.Context) {
	// Raft flattens errors to text, so a disk error is known by the path in it. Other
	// errors are temporary, such as a configuration change under way.
	err := await(ctx, g.raft.Snapshot())
	if err != nil && strings.Contains(err.Error(), g.storage.Dir()) {
		g.fsm.fail(err)
	}
}

// raftLogger passes raft's messages on at debug level, because raft calls every dropped
// connection an error, and repeats that for as long as a peer is down.
func raftLogger(log zerolog.Logger) hclog.Logger {
	logger := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	logger.RegisterSink(&raftSink{log})
	return logger
}

// raftSink is an hclog.SinkAdapter that writes to a zerolog logger.
type raftSink struct{ log zerolog.Logger }

func (s *raftSink) Accept(_ string, _ hclog.Level, message string, pairs ...any) {
	if event := s.log.Debug(); event.Enabled() {
		for pair := range slices.Chunk(pairs[:len(pairs)&^1], 2) {
			event.Str(fmt.Sprint(pair[0]), fmt.Sprint(pair[1]))
		}
		event.Msg("raft: " + message)
	}
}
