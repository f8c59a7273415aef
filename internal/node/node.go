// Package node wires one node together: its configuration, RIB, data plane, API
// and metrics.
package node

import (
	"context"
	"errors"
	"fmt"
	"net"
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
	"github.com/bricks/bricks/internal/control/vip"
	"github.com/bricks/bricks/internal/dataplane"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/afpacket"
	"github.com/bricks/bricks/internal/dataplane/port/afxdp"
	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
	"github.com/bricks/bricks/internal/node/config"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

const (
	// A planned stop waits this long at most for peers to take over.
	handOverTimeout = 3 * time.Second
	// lingerFor lets packets that were on their way here arrive.
	lingerFor = 100 * time.Millisecond

	watchInterval = 20 * time.Millisecond
	// doubtFor keeps a false alarm from showing in the API as a change of node.
	doubtFor = 200 * time.Millisecond
)

// Host is what a node takes from its machine. The node closes all of it.
type Host struct {
	Driver                     port.Driver
	Peer, API, Metrics, Status net.Listener
	PFCP                       pfcp.Host
	Dial                       ribpartition.DialFunc // nil for TCP
	Log                        zerolog.Logger
	ElectionTimeout            time.Duration // 0 for the default
}

// OpenHost opens the devices and ports that config names.
func OpenHost(conf *config.Node, log zerolog.Logger) (host Host, err error) {
	host.Log, host.PFCP = log, &vip.Host{}
	listen := func(field, address string) net.Listener {
		listener, listenErr := net.Listen("tcp", address)
		if listenErr != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w; it must be a free port on an address of this machine", field, listenErr))
		}
		return listener
	}
	host.Peer = listen("members", conf.PeerAddress())
	host.API = listen("listen.api", conf.Listen.API)
	host.Metrics = listen("listen.metrics", conf.Listen.Metrics)
	host.Status = listen("listen.status", conf.Listen.Status)
	if err != nil {
		return host, err
	}
	if host.Driver, err = openDriver(conf, log); err != nil {
		return host, fmt.Errorf("links: %w", err)
	}
	return host, nil
}

// close closes all but Peer, which is the RIB's.
func (h *Host) close() error {
	return errors.Join(h.API.Close(), h.Metrics.Close(), h.Status.Close(), h.Driver.Close())
}

func openDriver(conf *config.Node, log zerolog.Logger) (port.Driver, error) {
	switch ports := conf.Ports(); conf.Driver {
	case "dpdk":
		return dpdk.Open(ports, conf.EAL)
	case "afxdp":
		driver, err := afxdp.Open(ports)
		for id := 0; id < len(ports.Devices) && err == nil; id++ {
			log.Info().Str("device", ports.Devices[id].Name).Str("mode", driver.Mode(port.ID(id))).Msg("attached XDP")
		}
		return driver, err
	default:
		return afpacket.Open(ports)
	}
}

// Node is one member of a cluster.
type Node struct {
	config   *config.Node
	host     Host
	log      zerolog.Logger
	health   *health.Server
	security *security

	timings   *timings
	failovers failovers
	listings  listings

	rib        *ribpartition.RIB
	sessions   *sessions.Manager
	controller *grpcapi.Controller
	pfcp       *pfcp.Server
	services   service.Keeper
	// These are set before started.
	usage     *usage.Keeper
	forwarder link.Forwarder

	// telling orders the calls of tellCondition, so that the latest condition is the one that stays.
	telling   sync.Mutex
	started   atomic.Bool
	withdrawn atomic.Bool
	// lately is the nodes that served within the last doubtFor.
	lately atomic.Uint64
}

// ErrRemoved is how Run ends on a node that was removed from its cluster.
var ErrRemoved = errors.New("this node has been removed from the cluster; delete its data directory before using it again")

// New reads the node's data directory. The config must be complete.
func New(conf *config.Node, host Host) (*Node, error) {
	security, err := secure(conf, &host)
	if err != nil {
		return nil, errors.Join(err, host.Peer.Close(), host.close())
	}
	n := &Node{
		config:   conf,
		host:     host,
		log:      host.Log,
		security: security,
		health:   health.NewServer(),
		timings:  newTimings(),
		pfcp:     pfcp.New(host.PFCP, host.Log),
	}
	ribConfig := ribpartition.Config{
		Name: conf.Name, Dir: conf.DataDir, Profile: profileOf(conf), Settings: conf.Cluster,
		Policy:   func(stored map[string]string) ribpartition.Policy { return settings.Of(stored).Policy },
		Listener: host.Peer, Dial: host.Dial, Log: host.Log, ElectionTimeout: host.ElectionTimeout, OnWrite: n.timings.write,
		Register: func(server *grpc.Server) {
			inspectpb.RegisterInspectServer(server, inspector{Node: n})
			n.pfcp.Register(server)
			service.RegisterShareServer(server, &n.services)
		},
	}
	for _, member := range conf.Members {
		ribConfig.Members = append(ribConfig.Members, ribpartition.Seed(member))
	}
	if n.rib, err = ribpartition.Open(ribConfig); err != nil {
		return nil, errors.Join(advise(err), host.close())
	}
	n.sessions = sessions.NewManager(n.rib, n.serving)
	n.controller = grpcapi.New(n.rib, n.sessions, n.serving)
	return n, nil
}

func advise(err error) error {
	if errors.Is(err, ribpartition.ErrDamaged) {
		return fmt.Errorf("%w; move the data directory away and start again, and the node will copy its state from the others", err)
	}
	return err
}

// Run serves until ctx ends, and then stops at once; see HandOver.
func (n *Node) Run(ctx context.Context) error {
	tasks, ctx := errgroup.WithContext(ctx)
	apiServer := n.newAPIServer()
	metricsServer, statusServer := newHTTPServer(n.metricsHandler()), newHTTPServer(n.statusHandler())
	unlessStopping := func(err error) error {
		if ctx.Err() == nil {
			return err
		}
		return nil
	}
	serve := func(serve func(net.Listener) error, listener net.Listener) {
		tasks.Go(func() error { return unlessStopping(serve(listener)) })
	}
	serve(apiServer.Serve, n.host.API)
	serve(metricsServer.Serve, n.host.Metrics)
	serve(statusServer.Serve, n.host.Status)
	tasks.Go(func() error {
		n.security.follow(ctx, n.log)
		<-ctx.Done()
		apiServer.Stop()
		return errors.Join(metricsServer.Close(), statusServer.Close())
	})
	tasks.Go(func() error {
		if err := n.start(ctx, tasks); err != nil {
			return unlessStopping(advise(err))
		}
		rebalance := func(ctx context.Context) { n.sessions.Rebalance(ctx, n.log) }
		keepServices := func(ctx context.Context) {
			n.services.Run(ctx, service.Node{RIB: n.rib, Forwarder: n.forwarder, Serving: n.serving, OnReady: n.tellCondition, Log: n.log})
		}
		for _, duty := range []func(context.Context){n.pfcp.Run, n.usage.Run, rebalance, keepServices} {
			tasks.Go(func() error {
				duty(ctx)
				return nil
			})
		}
		return n.watch(ctx)
	})
	return errors.Join(tasks.Wait(), n.rib.Close(), n.host.Driver.Close())
}

func newHTTPServer(handler http.Handler) *http.Server {
	return &http.Server{Handler: handler, ReadTimeout: 5 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 5 * time.Minute}
}

func (n *Node) start(ctx context.Context, tasks *errgroup.Group) error {
	meta, err := n.rib.Join(ctx)
	if err != nil {
		return err
	}
	if _, err := settings.Parse(meta.Settings); err != nil {
		return fmt.Errorf("this version cannot follow the cluster's settings: %w", err)
	}
	for name, value := range n.config.Cluster {
		if stored, present := meta.Settings[name]; present && stored != value {
			n.log.Warn().Str("setting", name).Str("file", value).Str("cluster", stored).
				Msg("the cluster's setting holds, not this file's; `bricksctl settings set` changes it")
		}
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
		Table: gptAdapter{n.forwarder}, FIB: fibAdapter{n.forwarder}, Health: n.fitness, OnCondition: n.tellCondition,
		Alive:  func() failover.NodeSet { return n.forwarder.Health().Hears | failover.SetOf(n.rib.Self()) },
		OnMeta: func(meta *ribpb.Meta) { n.forwarder.Tell(link.SetCluster{Cluster: n.describe(meta)}) },
	})
	if err != nil {
		return err
	}
	n.controller.Attach(n.forwarder)
	n.pfcp.Attach(pfcp.Node{RIB: n.rib, Sessions: n.sessions, Forwarder: n.forwarder, Serving: n.serving})
	n.usage = usage.New(usage.Config{RIB: n.rib, Sessions: n.sessions, Forwarder: n.forwarder, Courier: n.pfcp, Log: n.log})
	n.started.Store(true)
	n.tellCondition()
	return nil
}

// newForwarder makes the forwarder, with empty tables. The rest of the node knows it only as a [link.Forwarder].
func (n *Node) newForwarder(meta *ribpb.Meta) (*dataplane.Forwarder, error) {
	table, err := engines.NewTable(len(meta.Shards))
	if err != nil {
		return nil, err
	}
	tables, err := dataplane.NewTables(keyhash.New(meta.Seed), table)
	if err != nil {
		return nil, err
	}
	conf := dataplane.Config{Driver: n.host.Driver, Workers: n.config.Workers, CPUs: n.config.CPUs, Tables: tables}
	for _, l := range n.config.LinkList() {
		parsed, _ := l.Parse() // Complete has checked it
		conf.Links = append(conf.Links, parsed)
	}
	return dataplane.New(conf, n.describe(meta)), nil
}

func (n *Node) serving() failover.NodeSet {
	return n.forwarder.Health().Uses | failover.NodeSet(n.lately.Load())
}

// tellCondition gives the forwarder the node's condition, for its heartbeats. It must
// follow every change of the RIB's condition, the services' readiness or withdrawn.
func (n *Node) tellCondition() {
	if !n.started.Load() {
		return
	}
	n.telling.Lock()
	defer n.telling.Unlock()
	condition := n.rib.Condition()
	if !n.services.Ready() {
		condition.CaughtUp, condition.Slots = false, failover.SlotSet{}
	}
	condition.Withdrawn = condition.Withdrawn || n.withdrawn.Load()
	n.forwarder.Tell(link.SetCondition{Condition: condition})
}

func (n *Node) fitness() (serving bool, trouble string) {
	switch view := n.forwarder.Health(); {
	case view.Trouble != "":
		return false, view.Trouble
	case view.Alone:
		return false, "it reaches no other node over the interconnect"
	case view.Behind:
		return false, "it is missing updates from the control network"
	default:
		return view.Uses.Has(n.rib.Self()), ""
	}
}

// watch logs what the data plane may not, and does the node's small chores.
func (n *Node) watch(ctx context.Context) error {
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	var last failover.View
	var recent [doubtFor / watchInterval]failover.NodeSet
	for round := 0; ; round++ {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		meta, view, self := n.rib.Meta(), n.forwarder.Health().View, n.rib.Self()
		if meta.Member(self).GetName() != n.config.Name {
			return ErrRemoved
		}
		recent[round%len(recent)] = view.Uses
		var lately failover.NodeSet
		for _, nodes := range recent {
			lately |= nodes
		}
		n.lately.Store(uint64(lately))
		if view.Uses != last.Uses || view.Claims != last.Claims {
			serving, trouble := n.fitness()
			n.log.Info().Bool("serving", serving).Str("trouble", trouble).Strs("nodes", meta.Names(view.Uses)).
				Strs("answering_for", meta.Names(view.Claims)).Msg("forwarding changed")
			n.setHealth(serving)
			n.noteFailovers(&last, &view, trouble)
		}
		last = view
	}
}

// Snapshot has each of this node's replicas take one now.
func (n *Node) Snapshot(ctx context.Context) { n.rib.Compact(ctx) }

// Size is how much the tables of a node that has started hold.
func (n *Node) Size() link.Size { return link.Ask(n.forwarder, link.GetStats{}).Size }

// HandOver gives this node's traffic and leaderships to the others, so that a
// stop which follows loses no packet.
func (n *Node) HandOver(ctx context.Context) {
	if !n.started.Load() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, handOverTimeout)
	defer cancel()
	n.withdrawn.Store(true)
	n.tellCondition()
	n.rib.Resign(ctx)
	for view := n.forwarder.Health().View; !view.Covered && view.Uses != 0 && ctx.Err() == nil; view = n.forwarder.Health().View {
		time.Sleep(watchInterval)
	}
	n.pfcp.HandOver(ctx)
	time.Sleep(lingerFor)
	if err := n.usage.Checkpoint(ctx); err != nil {
		n.log.Warn().Err(err).Msg("the latest usage could not be saved")
	}
	n.rib.Compact(ctx)
}
