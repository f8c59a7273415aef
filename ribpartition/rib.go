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
	"github.com/bricks/bricks/ribpartition/internal/transport"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// DefaultElectionTimeout is how long a raft follower waits to hear from its leader before it starts an election.
const DefaultElectionTimeout = time.Second

// Seed is a member as the configuration lists it: its name, and the HOST:PORT of its peer listener.
type Seed struct{ Name, Address string }

// Config is what [Open] needs to know about this node and its cluster.
type Config struct {
	Name    string         // of this node, as in Members
	Dir     string         // the data directory
	Profile *ribpb.Profile // this node's region and addresses, which Join stores in Meta, the cluster's description

	// Members includes this node. A new cluster is made of exactly these members, and
	// takes its Settings from the first of them. Later the list only helps to find the cluster.
	Members  []Seed
	Settings map[string]string
	// Policy reads what the RIB needs from the cluster's settings.
	Policy func(settings map[string]string) Policy

	// Listener accepts the peers' connections. The RIB closes it.
	Listener net.Listener
	// Dial connects to peers. If it is nil, DialTCP is used.
	Dial DialFunc
	// Register may add services to the peers' gRPC server; see Connection.
	Register func(*grpc.Server)

	// OnWrite, if set, is told how long each batch of writes to one shard took.
	OnWrite func(time.Duration)

	ElectionTimeout time.Duration // DefaultElectionTimeout if zero
	Log             zerolog.Logger
}

// Policy is how a cluster places its state.
type Policy struct {
	// Shards is how many shards, the raft groups that divide the records among them, a new cluster gets.
	// SlotsPerNode is how many slots, the groups in which records fail over, a new member gets.
	Shards, SlotsPerNode int
	// Standby says whether a second node has each slot's FIB entries, ready to take over.
	Standby bool
	// RepairAfter is how long a node may be out before its work is copied elsewhere.
	RepairAfter time.Duration
	// Engine builds the global partition table (GPT), which maps lookup keys to slots. It is nil if this version
	// lacks the engine that the settings name.
	Engine gpt.Engine
}

// Node is what the RIB needs from the rest of a node: the tables that it fills, and a few callbacks.
type Node struct {
	Table gpt.Table // the GPT; it takes any engine's updates, and has a segment for each shard
	FIB   FIB
	// OnMeta is called with the current Meta and then with each later version, in order.
	// A version counts as seen once the call returns.
	OnMeta func(*ribpb.Meta)
	// OnCondition is called whenever [RIB.Condition] may have changed, before the change is
	// acknowledged. It may be nil. Calls may be concurrent, and must not wait for the RIB.
	OnCondition func()
	// Health says whether the node takes traffic, and names any trouble that prevents it,
	// other than catching up or being drained.
	Health func() (serving bool, trouble string)
	// Alive lists the nodes whose forwarder heartbeats this node hears, itself included.
	// It may be nil, and then a dead leader is replaced more slowly.
	Alive func() failover.NodeSet
}

// RIB is one node's part of the routing information base, the cluster's durable store of sessions: its raft replicas,
// the receiving end of every shard's updates, and a client for reads and writes. Its methods are safe for concurrent
// use.
type RIB struct {
	config   Config
	log      zerolog.Logger
	identity identity
	address  string // HOST:PORT of this node's peer listener
	mux      *transport.Mux
	server   *grpc.Server // serves the peers
	peers    *transport.ClientPool

	ctx     context.Context // ends at Close
	stop    context.CancelFunc
	running sync.WaitGroup

	metaGroup   *metaMachine
	meta        atomic.Pointer[ribpb.Meta] // the newest committed Meta seen; it may be ahead of the local replica
	metaChanged signal
	onCondition func()     // set before started is closed
	metaMutex   sync.Mutex // serializes installMeta, and guards onMeta

	waitReason atomic.Pointer[string] // why Join's last attempt failed; nil once it has succeeded
	fault      atomic.Pointer[error]  // the first storage failure
	stopping   atomic.Bool            // set by Resign

	// Join sets self. Start sets the other fields below, and then closes started.
	started       chan struct{}
	self          failover.Node
	table         gpt.Table
	fib           FIB
	onMeta        func(*ribpb.Meta)
	health        func() (bool, string)
	replicas      []atomic.Pointer[replica] // by shard; nil where this node has no replica
	subscriptions []subscription            // by shard
	batchers      []shardBatchers           // by shard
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
	r.identity, err = loadIdentity(config.Dir, config.Name)
	if err == nil {
		r.mux = transport.NewMux(config.Listener, config.Dial, r.identity.Incarnation)
		r.peers = transport.NewClientPool(r.mux)
		r.metaGroup.group, err = r.openGroup(metaGroup, r.metaGroup)
	}
	if err != nil {
		return nil, errors.Join(err, config.Listener.Close())
	}
	r.ctx, r.stop = context.WithCancel(context.Background())
	r.metaGroup.run(r.ctx)
	r.server = newPeerServer(r)
	listener := r.mux.Open(transport.GRPCStream, r.raftAddress())
	r.running.Go(func() { _ = r.server.Serve(listener) }) // fails only once the listener is closed
	r.running.Go(r.mux.Serve)
	return r, nil
}

// raftAddress returns this node's INCARNATION@HOST:PORT.
func (r *RIB) raftAddress() string { return r.identity.Incarnation + "@" + r.address }

// Self returns this node's index among the members. It is valid once Join has returned.
func (r *RIB) Self() failover.Node { return r.self }

// Start opens this node's shards and begins to fill its tables.
func (r *RIB) Start(node Node) error {
	shards := len(r.Meta().Shards)
	r.table, r.fib, r.health = node.Table, node.FIB, node.Health
	r.replicas, r.subscriptions = make([]atomic.Pointer[replica], shards), make([]subscription, shards)
	limiter := batch.NewLimiter(maxConcurrentBatches)
	for shard := range r.subscriptions {
		r.subscriptions[shard].rib, r.subscriptions[shard].shard = r, shard
		r.batchers = append(r.batchers, r.newBatchers(shard, limiter))
	}
	r.metaMutex.Lock()
	r.onMeta = node.OnMeta
	r.onMeta(r.Meta())
	r.metaMutex.Unlock()
	r.onCondition = node.OnCondition
	close(r.started)

	if err := r.syncReplicas(r.ctx); err != nil {
		return err
	}
	if node.Alive != nil {
		r.running.Go(func() { r.watchLeaders(r.ctx, node.Alive) })
	}
	r.running.Go(func() {
		for pause.For(r.ctx, reconfigureInterval) {
			if r.Fault() != nil {
				return
			}
			if err := r.syncReplicas(r.ctx); err != nil {
				r.fail(err)
			}
			r.prunePeers(r.Meta())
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

// Condition says how complete this node's tables are, and whether the node wants traffic. The forwarder's failure
// detector needs that to decide which node handles each slot. It does not block.
func (r *RIB) Condition() (c failover.Condition) {
	if !r.isStarted() {
		return c
	}
	meta := r.Meta()
	c.CaughtUp, c.Slots = true, meta.SlotsHeldBy(r.self)
	// A node that is being drained takes traffic until its last slot has gone to another node.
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

// RecordsIn counts one shard's records, as of that shard's latest update.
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

// fail records a storage failure, and cuts all raft groups off from their peers before it returns.
func (r *RIB) fail(err error) {
	r.mux.CloseStreams(func(id int) bool { return id != transport.GRPCStream })
	if first := r.fault.CompareAndSwap(nil, &err); first {
		r.conditionChanged()
		r.log.Error().Err(err).Msg("storage failed; this node acknowledges nothing until it is repaired and restarted")
	}
}

// Resign transfers this node's leaderships to other nodes. It returns when none is left, or when ctx ends.
func (r *RIB) Resign(ctx context.Context) {
	r.stopping.Store(true)
	for r.isStarted() && r.Meta().Joined().Len() > 1 && slices.ContainsFunc(r.report().Groups, (*ribpb.GroupReport).GetLeading) {
		if !pause.For(ctx, 10*time.Millisecond) {
			return
		}
	}
}

// Compact snapshots this node's replica of every shard, which shortens the next start.
func (r *RIB) Compact(ctx context.Context) {
	for shard := range r.replicas {
		if replica := r.replicas[shard].Load(); replica != nil && r.Fault() == nil {
			replica.takeSnapshot(ctx)
		}
	}
}

// Close stops the replicas, the peer server and the connections. Acknowledged writes are on disk already.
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
	r.peers.Close()
	return err
}
