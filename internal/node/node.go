package node

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt/engines"
	"github.com/bricks/bricks/internal/control/grpcapi"
	"github.com/bricks/bricks/internal/control/inspectpb"
	"github.com/bricks/bricks/internal/control/pfcp"
	"github.com/bricks/bricks/internal/control/service"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/control/usage"
	"github.com/bricks/bricks/internal/dataplane"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/node/config"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

const (
	// handOverTimeout is the longest that a planned stop waits for the peers to take over.
	handOverTimeout = 3 * time.Second
	// handOverLinger is a pause after the peers have taken over, in which packets still in flight can arrive.
	handOverLinger = 100 * time.Millisecond
)

// Node is one member of a cluster: a forwarder and its control plane.
type Node struct {
	config *config.Node
	host   Host
	log    zerolog.Logger

	tls          *tlsState
	healthServer *health.Server // answers gRPC health checks
	callMetrics  *callMetrics
	failovers    failoverLog
	listings     listingLimiter

	rib        *ribpartition.RIB
	sessions   *sessions.Manager
	controller *grpcapi.Controller // implements the gRPC API
	pfcp       *pfcp.Server
	services   service.Keeper

	// started says that the node has joined its cluster and started its RIB.
	// Code that may run earlier must check it before using usage or forwarder, which start sets.
	started   atomic.Bool
	usage     *usage.Keeper
	forwarder link.Forwarder

	// conditionMutex orders the calls of publishCondition, so that the forwarder ends up with the latest condition.
	conditionMutex sync.Mutex
	// handingOver says that a planned stop has begun, so the node wants no more traffic.
	handingOver atomic.Bool
	// recentlyServing is a [failover.NodeSet] of the nodes that served within the last servingHoldTime.
	recentlyServing atomic.Uint64
}

// ErrRemoved is what Run returns on a node that was removed from its cluster.
var ErrRemoved = errors.New("this node has been removed from the cluster; delete its data directory before using it again")

// New makes a node, and reads its data directory. conf must have passed [config.Node.Complete].
func New(conf *config.Node, host Host) (*Node, error) {
	tls, err := setUpTLS(conf, &host)
	if err != nil {
		return nil, errors.Join(err, host.Peer.Close(), host.close())
	}
	n := &Node{
		config:       conf,
		host:         host,
		log:          host.Log,
		tls:          tls,
		healthServer: health.NewServer(),
		callMetrics:  newCallMetrics(),
		pfcp:         pfcp.New(host.PFCP, host.Log),
	}
	n.rib, err = ribpartition.Open(n.ribConfig())
	if err != nil {
		return nil, errors.Join(withRepairAdvice(err), host.close())
	}
	n.sessions = sessions.NewManager(n.rib, n.servingNodes)
	n.controller = grpcapi.New(n.rib, n.sessions, n.servingNodes)
	return n, nil
}

// ribConfig returns the configuration of the node's RIB, whose gRPC server also carries the other calls between nodes.
func (n *Node) ribConfig() ribpartition.Config {
	conf := ribpartition.Config{
		Name:            n.config.Name,
		Dir:             n.config.DataDir,
		Profile:         profileOf(n.config),
		Settings:        n.config.Cluster,
		Policy:          func(stored map[string]string) ribpartition.Policy { return settings.Of(stored).Policy },
		Listener:        n.host.Peer,
		Dial:            n.host.Dial,
		Log:             n.log,
		ElectionTimeout: n.host.ElectionTimeout,
		OnWrite:         n.callMetrics.observeWrite,
		Register: func(server *grpc.Server) {
			inspectpb.RegisterInspectServer(server, inspectServer{Node: n})
			n.pfcp.Register(server)
			service.RegisterShareServer(server, &n.services)
		},
	}
	for _, member := range n.config.Members {
		conf.Members = append(conf.Members, ribpartition.Seed(member))
	}
	return conf
}

// withRepairAdvice adds what the operator should do to an error that says that the data directory is damaged.
func withRepairAdvice(err error) error {
	if errors.Is(err, ribpartition.ErrDamaged) {
		return fmt.Errorf("%w; move the data directory away and start again, and the node will copy its state from the others", err)
	}
	return err
}

// Run serves until ctx ends, and then stops at once. For a stop that loses no packet, call HandOver first.
func (n *Node) Run(ctx context.Context) error {
	tasks, ctx := errgroup.WithContext(ctx)
	apiServer := n.newAPIServer()
	metricsServer, statusServer := newHTTPServer(n.metricsHandler()), newHTTPServer(n.statusHandler())
	// unlessStopping drops the errors that the stop itself causes.
	unlessStopping := func(err error) error {
		if ctx.Err() == nil {
			return err
		}
		return nil
	}
	tasks.Go(func() error { return unlessStopping(apiServer.Serve(n.host.API)) })
	tasks.Go(func() error { return unlessStopping(metricsServer.Serve(n.host.Metrics)) })
	tasks.Go(func() error { return unlessStopping(statusServer.Serve(n.host.Status)) })
	tasks.Go(func() error {
		n.tls.reloadCredentials(ctx, n.log)
		<-ctx.Done()
		apiServer.Stop()
		return errors.Join(metricsServer.Close(), statusServer.Close())
	})
	tasks.Go(func() error {
		if err := n.start(ctx, tasks); err != nil {
			return unlessStopping(withRepairAdvice(err))
		}
		n.startControlLoops(ctx, tasks)
		return n.watchForwarding(ctx)
	})
	return errors.Join(tasks.Wait(), n.rib.Close(), n.host.Driver.Close())
}

// newHTTPServer returns a server whose timeouts keep a slow client from holding a connection for ever.
func newHTTPServer(handler http.Handler) *http.Server {
	return &http.Server{Handler: handler, ReadTimeout: 5 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 5 * time.Minute}
}

// start joins the cluster, runs the forwarder as one of tasks, and connects the control plane to it.
func (n *Node) start(ctx context.Context, tasks *errgroup.Group) error {
	meta, err := n.rib.Join(ctx)
	if err != nil {
		return err
	}
	if err := n.checkClusterSettings(meta.Settings); err != nil {
		return err
	}
	forwarder, err := n.newForwarder(meta)
	if err != nil {
		return err
	}
	n.forwarder = forwarder
	// Heartbeats begin before the shards are read, which may take long. After a loss of
	// power, the first node to finish would otherwise seem cut off, and be repaired around.
	tasks.Go(func() error { return forwarder.Run(ctx) })
	err = n.rib.Start(ribpartition.Node{
		Table:       gptAdapter{n.forwarder},
		FIB:         fibAdapter{n.forwarder},
		Health:      n.servingState,
		OnCondition: n.publishCondition,
		Alive:       func() failover.NodeSet { return n.forwarder.Health().Hears | failover.SetOf(n.rib.Self()) },
		OnMeta:      func(meta *ribpb.Meta) { n.forwarder.Tell(link.SetCluster{Cluster: n.describeCluster(meta)}) },
	})
	if err != nil {
		return err
	}
	n.controller.Attach(n.forwarder)
	n.pfcp.Attach(pfcp.Node{RIB: n.rib, Sessions: n.sessions, Forwarder: n.forwarder, Serving: n.servingNodes})
	n.usage = usage.New(usage.Config{RIB: n.rib, Sessions: n.sessions, Forwarder: n.forwarder, Reporter: n.pfcp, Log: n.log})
	n.started.Store(true)
	n.publishCondition()
	return nil
}

// checkClusterSettings returns an error if this build does not understand the settings that the cluster has stored.
// Those settings override the configuration file's, so it warns of each difference.
func (n *Node) checkClusterSettings(stored map[string]string) error {
	if _, err := settings.Parse(stored); err != nil {
		return fmt.Errorf("this version cannot follow the cluster's settings: %w", err)
	}
	for name, inFile := range n.config.Cluster {
		if inCluster, ok := stored[name]; ok && inCluster != inFile {
			n.log.Warn().Str("setting", name).Str("file", inFile).Str("cluster", inCluster).
				Msg("the cluster's setting holds, not this file's; `bricksctl settings set` changes it")
		}
	}
	return nil
}

// newForwarder makes the forwarder, with empty tables. The rest of the node knows it only as a [link.Forwarder].
func (n *Node) newForwarder(meta *ribpb.Meta) (*dataplane.Forwarder, error) {
	table, err := engines.NewTable(len(meta.Shards))
	if err != nil {
		return nil, err
	}
	tables, err := tables.New(keyhash.New(meta.Seed), table)
	if err != nil {
		return nil, err
	}
	conf := dataplane.Config{Driver: n.host.Driver, Workers: n.config.Workers, CPUs: n.config.CPUs, Tables: tables}
	for _, configured := range n.config.LinkList() {
		parsed, _ := configured.Parse() // Complete has checked it
		conf.Links = append(conf.Links, parsed)
	}
	return dataplane.New(conf, n.describeCluster(meta)), nil
}

// startControlLoops adds the control plane's loops to tasks: PFCP, usage reporting, rebalancing and the services.
func (n *Node) startControlLoops(ctx context.Context, tasks *errgroup.Group) {
	rebalance := func(ctx context.Context) { n.sessions.Rebalance(ctx, n.log) }
	runServices := func(ctx context.Context) {
		n.services.Run(ctx, service.Config{
			RIB: n.rib, Forwarder: n.forwarder, Serving: n.servingNodes, OnReady: n.publishCondition, Log: n.log,
		})
	}
	for _, loop := range []func(context.Context){n.pfcp.Run, n.usage.Run, rebalance, runServices} {
		tasks.Go(func() error {
			loop(ctx)
			return nil
		})
	}
}

// HandOver gives this node's traffic, its raft leaderships and the PFCP address to the other nodes,
// so that a stop which follows loses no packet. It also saves the usage counters.
func (n *Node) HandOver(ctx context.Context) {
	if !n.started.Load() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, handOverTimeout)
	defer cancel()
	n.handingOver.Store(true)
	n.publishCondition()
	n.rib.Resign(ctx)
	n.awaitTakeover(ctx)
	n.pfcp.WaitForHandOver(ctx)
	time.Sleep(handOverLinger)
	if err := n.usage.Checkpoint(ctx); err != nil {
		n.log.Warn().Err(err).Msg("the latest usage could not be saved")
	}
	n.rib.Compact(ctx)
}

// awaitTakeover waits until a peer answers for this node's addresses, or no node is serving that could, or ctx ends.
func (n *Node) awaitTakeover(ctx context.Context) {
	for ctx.Err() == nil {
		if view := n.forwarder.Health().View; view.Covered || view.Uses == 0 {
			return
		}
		time.Sleep(watchInterval)
	}
}

// Snapshot makes each of this node's shard replicas take a raft snapshot now.
func (n *Node) Snapshot(ctx context.Context) { n.rib.Compact(ctx) }

// Size returns how much the forwarder's tables hold. The node must have started.
func (n *Node) Size() link.Size { return link.Ask(n.forwarder, link.GetSize{}) }
