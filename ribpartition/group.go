package ribpartition

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"github.com/rs/zerolog"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/internal/base/pause"
)

const (
	// A snapshot is due once the log holds one part in logShare of the state's size, and
	// minLogBeforeSnapshot at least. A start takes far longer over a log than over a snapshot.
	logShare             = 2
	minLogBeforeSnapshot = 4 << 20
	// entryWeight is added to each entry's size, for what storing and replaying it costs.
	entryWeight = 512

	trailingEntries = 64
	raftTimeout     = 5 * time.Second
)

var errNotLeader = errors.New("no leader")

// machine is a group's replicated state.
type machine interface {
	apply(entry []byte) (any, error)
	// snapshot captures the state at once, and returns what writes it out later.
	snapshot() func(*bufio.Writer) error
	restore(*bufio.Reader) error
	size() int
	// lead runs for as long as this replica leads, with every earlier entry applied.
	lead(ctx context.Context, term uint64)
}

// group is this node's replica of one raft group.
type group struct {
	id      int
	raft    *raft.Raft
	storage *storage
	fsm     *fsm
	log     zerolog.Logger
	stop    context.CancelFunc
	running sync.WaitGroup

	transport *raft.NetworkTransport
	// For the vigil alone.
	lastLeader raft.ServerID
	stoodAfter time.Time // the last contact, when this replica last stood early
}

// openGroup starts a replica, which does not lead until run is called.
func (r *RIB) openGroup(id int, m machine) (*group, error) {
	g := &group{id: id, fsm: &fsm{machine: m, fail: r.fail}, log: r.log.With().Str("group", groupName(id)).Logger()}
	var err error
	if g.storage, err = openStorage(groupDir(r.config.Dir, id), r.fail); err != nil {
		return nil, err
	}
	config := raft.DefaultConfig()
	config.LocalID = raft.ServerID(r.identity.Incarnation)
	config.LeaderLeaseTimeout = r.config.ElectionTimeout
	config.HeartbeatTimeout = r.config.ElectionTimeout + time.Millisecond // which leaves campaign something to take off
	config.ElectionTimeout = config.HeartbeatTimeout
	config.MaxAppendEntries, config.TrailingLogs = 16, trailingEntries
	config.SnapshotThreshold = math.MaxUint64       // it counts entries, and ours differ in size; see compact
	config.CommitTimeout = r.config.ElectionTimeout // nothing waits for a follower to apply, so idle groups may be quiet
	config.ShutdownOnRemove = false
	config.Logger = raftLogger(g.log)
	g.transport = raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: r.mux.open(id, r.raftAddress()), MaxPool: 2, Timeout: raftTimeout, Logger: config.Logger, MsgpackUseNewTimeFormat: true,
		// A leader has one entry under way, so pipelining gains nothing; and raft's
		// pipeline can deadlock after a follower refuses an entry.
		MaxRPCsInFlight: 1,
	})
	logs, err := raft.NewLogCache(trailingEntries/2, g.storage)
	if err == nil {
		g.raft, err = raft.NewRaft(config, g.fsm, logs, g.storage, g.storage.snapshots, g.transport)
	}
	if err != nil {
		return nil, errors.Join(damaged(g.storage.dir, err), g.transport.Close(), g.storage.Close())
	}
	return g, nil
}

func groupName(id int) string {
	if id == metaGroup {
		return "meta"
	}
	return fmt.Sprint("shard ", id)
}

func (g *group) run(ctx context.Context) {
	ctx, g.stop = context.WithCancel(ctx)
	g.running.Go(func() { g.followLeadership(ctx) })
	g.running.Go(func() { g.compact(ctx) })
}

func (g *group) close(m *mux) error {
	g.stop()
	m.closeStreams(func(id int) bool { return id == g.id }) // first, or shutting down waits for dials
	err := g.raft.Shutdown().Error()
	g.running.Wait()
	return errors.Join(err, g.storage.Close())
}

// found makes a group of the given raft addresses, unless it has a past.
func (g *group) found(addresses []string) error {
	var configuration raft.Configuration
	for _, address := range addresses {
		configuration.Servers = append(configuration.Servers, server(address, raft.Voter))
	}
	if err := g.raft.BootstrapCluster(configuration).Error(); !errors.Is(err, raft.ErrCantBootstrap) {
		return err
	}
	return nil
}

// campaign has a replica that has just started stand for election now, if it knows
// no leader. Raft has no call for that, but checks at once when its timeout shrinks.
func (g *group) campaign() error {
	config := g.raft.ReloadableConfig()
	config.HeartbeatTimeout--
	return g.raft.ReloadConfig(config)
}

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

func (g *group) lead(ctx context.Context) {
	for ctx.Err() == nil {
		term := g.raft.CurrentTerm()
		if await(ctx, g.raft.Barrier(0)) == nil && g.raft.CurrentTerm() == term {
			g.log.Info().Uint64("term", term).Msg("leading")
			g.fsm.lead(ctx, term)
		}
		pause.For(ctx, redialAfter)
	}
}

// confirm checks with a quorum that this replica still leads in term.
func (g *group) confirm(ctx context.Context, term uint64) error {
	if err := await(ctx, g.raft.VerifyLeader()); err != nil || g.raft.CurrentTerm() != term {
		return errNotLeader
	}
	return nil
}

// commit appends message to the log, and returns what the machine made of it.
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

func (g *group) compact(ctx context.Context) {
	for unmapped := 0; pause.For(ctx, time.Second); {
		logged := int(g.fsm.logged.Load())
		if logged >= max(minLogBeforeSnapshot, g.fsm.size()/logShare) {
			g.takeSnapshot(ctx)
		}
		if logged < unmapped || logged > unmapped+minLogBeforeSnapshot {
			g.storage.unmap()
			unmapped = logged
		}
	}
}

func (g *group) takeSnapshot(ctx context.Context) {
	// Raft flattens errors to text. Those that are not the disk's are passing
	// ones, such as a change of members under way.
	if err := await(ctx, g.raft.Snapshot()); err != nil && strings.Contains(err.Error(), g.storage.dir) {
		g.storage.fail(err)
	}
}

// fsm adapts a machine to raft.
type fsm struct {
	machine
	fail   func(error)
	broken atomic.Bool
	logged atomic.Int64 // bytes since the last snapshot
}

func checkFormat(format byte) error {
	if format != storedFormat {
		return fmt.Errorf("data has format %d, and this version reads %d: upgrade Bricks", format, storedFormat)
	}
	return nil
}

// Apply stops for good at an entry that it cannot read: skipping it would make
// this replica differ from the others.
func (f *fsm) Apply(entry *raft.Log) (result any) {
	f.logged.Add(int64(len(entry.Data) + entryWeight))
	err := errors.New("an earlier entry is unreadable")
	if len(entry.Data) > 0 && !f.broken.Load() {
		if err = checkFormat(entry.Data[0]); err == nil {
			result, err = f.apply(entry.Data[1:])
		}
	}
	if err != nil {
		f.broken.Store(true)
		f.fail(fmt.Errorf("apply log entry %d: %w", entry.Index, err))
		return err
	}
	return result
}

func (f *fsm) Snapshot() (raft.FSMSnapshot, error) {
	if f.broken.Load() {
		return nil, errors.New("the state lacks an unreadable entry")
	}
	f.logged.Store(0)
	return snapshotWriter(f.snapshot()), nil
}

func (f *fsm) Restore(content io.ReadCloser) error {
	reader := bufio.NewReaderSize(content, 1<<20)
	format, err := reader.ReadByte()
	if err == nil {
		err = checkFormat(format)
	}
	if err != nil {
		return err
	}
	f.logged.Store(0)
	return f.restore(reader)
}

type snapshotWriter func(*bufio.Writer) error

func (write snapshotWriter) Persist(sink raft.SnapshotSink) error {
	buffered := bufio.NewWriterSize(sink, 1<<20)
	return cmp.Or(buffered.WriteByte(storedFormat), write(buffered), buffered.Flush())
}

func (snapshotWriter) Release() {}

// raftLogger passes raft's messages on at debug level: it calls every dropped
// connection an error, and repeats that for as long as a peer is down.
func raftLogger(log zerolog.Logger) hclog.Logger {
	logger := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	logger.RegisterSink(&raftSink{log})
	return logger
}

type raftSink struct{ log zerolog.Logger }

func (s *raftSink) Accept(_ string, _ hclog.Level, message string, pairs ...any) {
	if event := s.log.Debug(); event.Enabled() {
		for pair := range slices.Chunk(pairs[:len(pairs)&^1], 2) {
			event.Str(fmt.Sprint(pair[0]), fmt.Sprint(pair[1]))
		}
		event.Msg("raft: " + message)
	}
}
