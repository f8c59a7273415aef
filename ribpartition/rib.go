// Package ribpartition is a cluster's routing information base: records that are
// stored durably, each found by a few unique keys, from which every node's GPT
// and FIB are derived.
//
// Keys and record IDs are divided among shards. Each shard is a raft group of
// three, whose leader builds the shard's segment of the GPT and streams it to all
// nodes, along with each record to the holders of its slot. One more raft group
// keeps [ribpb.Meta]: the members, and where slots and shards are.
//
// A node calls, in order:
//
//	[Open]        read the data directory and listen for peers
//	[RIB.Join]    find or found the cluster, which yields the seed for hashing keys
//	[RIB.Start]   supply the tables to be kept up to date
//	[RIB.Write], [RIB.Get], [RIB.ListShard], ...
//	[RIB.Resign]  hand over leaderships, before a planned stop
//	[RIB.Close]
package ribpartition

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"google.golang.org/grpc"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/batch"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// DefaultElectionTimeout is how long a raft group does without a leader's word.
const DefaultElectionTimeout = time.Second

// Seed is a member as the configuration names it.
type Seed struct{ Name, Address string }

// Config describes one node.
type Config struct {
	Name    string
	Dir     string
	Profile *ribpb.Profile

	// Members includes this node. A new cluster is made of exactly these, and
	// takes its Settings from the first; later they only help to find it.
	Members  []Seed
	Settings map[string]string
	// Policy reads what the RIB needs from the cluster's settings.
	Policy func(settings map[string]string) Policy

	// Listener takes the peers' connections. The RIB closes it.
	Listener net.Listener
	// Dial is TCP if nil.
	Dial DialFunc
	// Register may add services to the peers' gRPC server; see Connection.
	Register func(*grpc.Server)

	// OnWrite, if set, is told how long each batch of writes to one shard took.
	OnWrite func(time.Duration)

	ElectionTimeout time.Duration
	Log             zerolog.Logger
}

// Policy is how a cluster places its state.
type Policy struct {
	Shards, SlotsPerNode int
	Standby              bool
	// RepairAfter is how long a node may be out before its work is copied elsewhere.
	RepairAfter time.Duration
	// Engine builds the GPT. It is nil if this version does not have the one that the settings name.
	Engine gpt.Engine
}

// Node is the rest of a node, as the RIB needs it.
type Node struct {
	Table gpt.Table // takes any engine's updates, with a segment for each shard
	FIB   FIB
	// OnMeta is called with the current Meta and then each later one, in order.
	// A version counts as seen once it returns.
	OnMeta func(*ribpb.Meta)
	// OnCondition is called whenever [RIB.Condition] may have changed, before the change is
	// acknowledged. It may be nil. Calls may be concurrent, and must not wait for the RIB.
	OnCondition func()
	// Health says whether the node takes traffic, and what keeps it from that
	// other than catching up or being drained.
	Health func() (serving bool, trouble string)
	// Alive lists the nodes that this one hears by other means, itself included.
	// It may be nil, and then a dead leader is replaced more slowly.
	Alive func() failover.NodeSet
}

// RIB is one node's part in the RIB. Its methods are safe for concurrent use.
type RIB struct {
	config   Config
	log      zerolog.Logger
	identity identity
	address  string
	mux      *mux
	server   *grpc.Server
	peers    peers

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	metaGroup   *metaMachine
	meta        atomic.Pointer[ribpb.Meta]
	metaChanged signal
	onCondition func()     // set before started is closed
	adopting    sync.Mutex // guards onMeta

	waiting  atomic.Pointer[string]
	fault    atomic.Pointer[error]
	stopping atomic.Bool

	// Join sets self, and Start the rest before it closes started.
	started       chan struct{}
	self          failover.Node
	table         gpt.Table
	fib           FIB
	onMeta        func(*ribpb.Meta)
	health        func() (bool, string)
	replicas      []atomic.Pointer[replica] // by shard
	subscriptions []subscription
	shared        []shared
}

// Open reads the data directory, creating it if need be, and starts to listen.
func Open(config Config) (*RIB, error) {
	own := slices.IndexFunc(config.Members, func(seed Seed) bool { return seed.Name == config.Name })
	if own < 0 || len(config.Members) > failover.MaxNodes {
		return nil, errors.Join(
			fmt.Errorf("the members must include %q, and number at most %d", config.Name, failover.MaxNodes),
			config.Listener.Close(),
		)
	}
	config.ElectionTimeout = cmp.Or(config.ElectionTimeout, DefaultElectionTimeout)
	if config.Dial == nil {
		config.Dial = DialTCP
	}
	r := &RIB{config: config, log: config.Log, address: config.Members[own].Address, started: make(chan struct{})}
	r.metaGroup = &metaMachine{rib: r}
	var err error
	if r.identity, err = loadIdentity(config.Dir, config.Name); err == nil {
		r.mux = &mux{listener: config.Listener, dial: config.Dial, incarnation: r.identity.Incarnation, streams: map[int]*stream{}}
		r.metaGroup.group, err = r.openGroup(metaGroup, r.metaGroup)
	}
	if err != nil {
		return nil, errors.Join(err, config.Listener.Close())
	}
	r.ctx, r.stop = context.WithCancel(context.Background())
	r.metaGroup.run(r.ctx)
	r.server = newPeerServer(r)
	listener := r.mux.open(grpcStream, r.raftAddress())
	r.running.Go(func() { _ = r.server.Serve(listener) }) // fails only once the listener is closed
	r.running.Go(r.mux.serve)
	return r, nil
}

func (r *RIB) raftAddress() string { return r.identity.Incarnation + "@" + r.address }

// Self is this node's index among the members, once Join has returned.
func (r *RIB) Self() failover.Node { return r.self }

// Start opens this node's shards and begins to fill its tables.
func (r *RIB) Start(node Node) error {
	shards := len(r.Meta().Shards)
	r.table, r.fib, r.health = node.Table, node.FIB, node.Health
	r.replicas, r.subscriptions = make([]atomic.Pointer[replica], shards), make([]subscription, shards)
	road := batch.NewLimiter(sharedLanes)
	for shard := range r.subscriptions {
		r.subscriptions[shard].rib, r.subscriptions[shard].shard = r, shard
		r.shared = append(r.shared, r.newShared(shard, road))
	}
	r.adopting.Lock()
	r.onMeta = node.OnMeta
	r.onMeta(r.Meta())
	r.adopting.Unlock()
	r.onCondition = node.OnCondition
	close(r.started)

	if err := r.keepReplicas(r.ctx); err != nil {
		return err
	}
	if node.Alive != nil {
		r.running.Go(func() { r.keepVigil(r.ctx, node.Alive) })
	}
	r.running.Go(func() {
		for pause.For(r.ctx, alignInterval) && r.Fault() == nil {
			if err := r.keepReplicas(r.ctx); err != nil {
				r.fail(err)
			}
			r.peers.prune(r.Meta())
		}
	})
	return nil
}

func (r *RIB) isStarted() bool {
	select {
	case <-r.started:
		return true
	default:
		return false
	}
}

// Condition is what the data plane's failure detector needs. It does not block.
func (r *RIB) Condition() (c failover.Condition) {
	if !r.isStarted() {
		return c
	}
	meta := r.Meta()
	c.CaughtUp, c.Slots = true, meta.SlotsHeldBy(r.self)
	// A node that is being drained serves until its last slot has gone.
	member := meta.Member(r.self)
	c.Withdrawn = r.Fault() != nil || member == nil || member.Wish != ribpb.Member_WISH_SERVE && c.Slots == failover.SlotSet{}
	for shard := range r.subscriptions {
		s := &r.subscriptions[shard]
		c.Behind |= failover.NodeSet(s.news.Load().GetMissing())
		if copied := s.copied.Load(); copied != nil {
			c.Slots = c.Slots.And(*copied)
		} else {
			c.CaughtUp, c.Slots = false, failover.SlotSet{}
		}
	}
	return c
}

// conditionChanged must follow every store of something that Condition reads.
func (r *RIB) conditionChanged() {
	if r.isStarted() && r.onCondition != nil {
		r.onCondition()
	}
}

// RecordsBySlot counts the cluster's records, as of the shards' latest updates.
func (r *RIB) RecordsBySlot() (counts [failover.MaxSlots]int) {
	for shard := range r.subscriptions {
		for slot, count := range r.subscriptions[shard].news.Load().GetRecordsBySlot() {
			counts[uint8(slot)] += int(count)
		}
	}
	return counts
}

// RecordsIn counts one shard's records, likewise.
func (r *RIB) RecordsIn(shard int) (total int) {
	for _, count := range r.subscriptions[shard].news.Load().GetRecordsBySlot() {
		total += int(count)
	}
	return total
}

// Fault returns the failure of this node's disk, if there was one. The node has
// then left every raft group until it restarts, but still takes calls and updates.
func (r *RIB) Fault() error {
	if fault := r.fault.Load(); fault != nil {
		return *fault
	}
	return nil
}

func (r *RIB) fail(err error) {
	r.mux.closeStreams(func(id int) bool { return id != grpcStream })
	if r.fault.CompareAndSwap(nil, &err) {
		r.conditionChanged()
		r.log.Error().Err(err).Msg("storage failed; this node acknowledges nothing until it is repaired and restarted")
	}
}

// Resign hands this node's leaderships to others, as far as it can before ctx ends.
func (r *RIB) Resign(ctx context.Context) {
	r.stopping.Store(true)
	for r.isStarted() && r.Meta().Joined().Len() > 1 && slices.ContainsFunc(r.report().Groups, (*ribpb.GroupReport).GetLeading) {
		if !pause.For(ctx, 10*time.Millisecond) {
			return
		}
	}
}

// Compact snapshots every shard here, which shortens the next start.
func (r *RIB) Compact(ctx context.Context) {
	for shard := range r.replicas {
		if replica := r.replicas[shard].Load(); replica != nil && r.Fault() == nil {
			replica.takeSnapshot(ctx)
		}
	}
}

// Close stops everything. What was acknowledged is on disk already.
func (r *RIB) Close() error {
	r.stop()
	err := r.config.Listener.Close()
	r.server.Stop()
	r.running.Wait()
	err = errors.Join(err, r.metaGroup.close(r.mux))
	for shard := range r.replicas {
		if replica := r.replicas[shard].Swap(nil); replica != nil {
			err = errors.Join(err, replica.close(r.mux))
		}
	}
	r.peers.close()
	return err
}
