package pfcp

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"google.golang.org/grpc"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/batch"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/control/gtppath"
	"github.com/bricks/bricks/internal/control/pfcp/pfcppb"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/ribpartition"
)

// Host is the machine's networking, which a server needs for the cluster's PFCP address.
type Host interface {
	// Listen opens a UDP socket on an address, even if the machine does not have that address.
	Listen(netip.AddrPort) (inet.Socket, error)
	// Claim makes the network deliver an address's packets to this machine, for as long as the call is repeated.
	Claim(netip.Addr) error
}

// Node holds the other parts of the node that a server uses.
type Node struct {
	RIB       *ribpartition.RIB // the replicated store of sessions
	Sessions  *sessions.Manager
	Forwarder link.Forwarder
	// Serving returns the nodes that take traffic. A node that falls silent stays in the set for a short hold time, so
	// that a false alarm does not move the PFCP address.
	Serving func() failover.NodeSet
}

// Server is one node's PFCP server. Create it with New, then call Register, Attach and Run in that order.
type Server struct {
	Node
	host Host
	log  zerolog.Logger
	// sampledLog is log with a rate limit, for events that a peer can cause with every message.
	sampledLog zerolog.Logger

	attached atomic.Bool     // whether Node is set
	lifetime context.Context // the context of Run
	tasks    sync.WaitGroup  // the goroutines that Run waits for

	cachedState atomic.Pointer[clusterState]
	// metaRefresher lets concurrent requests share one read of the meta group, which stores the PFCP associations.
	metaRefresher *batch.Batcher[struct{}, struct{}]

	// These describe the PFCP address on this node.
	endpoint   atomic.Pointer[endpoint]   // nil while there is no socket
	holding    atomic.Bool                // whether this node has the cluster's PFCP address
	holdPeriod atomic.Pointer[holdPeriod] // how long this node has had the address without a break
	addressErr atomic.Pointer[error]      // why the address does not work on this node, if it does not

	// These serve the SMFs' requests.
	incoming    incomingRequests
	idleWorkers chan *request // a send succeeds only if a request worker is idle
	poolCursors poolCursors
	counters    [outcomeCount]atomic.Uint64

	// These serve the cluster's own requests.
	sequence      atomic.Uint32 // the counter from which sequence numbers are made
	outgoing      outgoingRequests
	reportLimiter reportLimiter
	heartbeats    heartbeatTable
	paths         gtppath.Monitor
}

// New returns a server that must be attached to its node before it runs.
func New(host Host, log zerolog.Logger) *Server {
	s := &Server{host: host, log: log, sampledLog: log.Sample(&zerolog.BurstSampler{Burst: 10, Period: 10 * time.Second})}
	s.idleWorkers = make(chan *request)
	s.sequence.Store(rand.Uint32())
	s.metaRefresher = batch.New(nil, maxInProgress, s.refreshMeta)
	return s
}

// Register adds the gRPC service that the other nodes' PFCP servers call.
func (s *Server) Register(server *grpc.Server) { pfcppb.RegisterRelayServer(server, relay{server: s}) }

// Attach gives the server its node, whose RIB must have started.
func (s *Server) Attach(node Node) {
	s.Node = node
	s.attached.Store(true)
}

// Run serves until ctx ends, and returns when all of the server's goroutines have ended.
func (s *Server) Run(ctx context.Context) {
	s.lifetime = ctx
	loops := []func(context.Context){s.maintainAddress, s.maintainAssociations, s.sweepSessions, s.reportNotices, s.monitorPaths}
	for _, loop := range loops {
		s.tasks.Go(func() { loop(ctx) })
	}
	s.tasks.Wait()
}

// waitUntil polls until condition holds, or ctx ends.
func waitUntil(ctx context.Context, condition func() bool) {
	for !condition() {
		if !pause.For(ctx, 10*time.Millisecond) {
			return
		}
	}
}
