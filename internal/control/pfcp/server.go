// Package pfcp lets SMFs control the cluster as one gateway (3GPP TS 29.244).
//
// Every node runs a Server, and one of them at a time has the PFCP address. A
// server keeps nothing that matters: associations are in the meta group, and each
// session's answer is stored with the write that it reports. So any node can take
// the address over, and even two at once do no harm.
//
//	receive → repeats, order → association.go
//	                         → sessions.go → edit the rules → choose TEIDs, addresses, node → RIB
//	data plane, usage → report.go → the address's holder → SMF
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
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// Host is what a server needs of its machine.
type Host interface {
	// Listen opens a socket on an address that the machine need not have.
	Listen(netip.AddrPort) (inet.Socket, error)
	// Claim draws the address to this machine, for as long as it is repeated.
	Claim(netip.Addr) error
}

// Node is the rest of the node.
type Node struct {
	RIB       *ribpartition.RIB
	Sessions  *sessions.Manager
	Forwarder link.Forwarder
	// Serving says which nodes take traffic, and is slow to give one up.
	Serving func() failover.NodeSet
}

// Server is one node's front end.
type Server struct {
	Node
	host Host
	log  zerolog.Logger
	// noisy is for what a peer can cause with every message.
	noisy zerolog.Logger

	attached atomic.Bool
	lifetime context.Context // of Run
	tasks    sync.WaitGroup
	current  atomic.Pointer[state]
	refresh  *batch.Batcher[struct{}, struct{}]

	endpoint atomic.Pointer[endpoint] // nil without an address
	holding  atomic.Bool
	tenure   atomic.Pointer[tenure]
	trouble  atomic.Pointer[error] // why the address does not work here
	sequence atomic.Uint32

	inbox      inbox
	idleClerks chan *request
	requests   requests
	silence    silence
	pools      pools
	peers      peers
	paths      gtppath.Monitor
	counters   [outcomes]atomic.Uint64
}

// New returns a server that must be attached before it runs.
func New(host Host, log zerolog.Logger) *Server {
	s := &Server{host: host, log: log, noisy: log.Sample(&zerolog.BurstSampler{Burst: 10, Period: 10 * time.Second})}
	s.idleClerks = make(chan *request)
	s.sequence.Store(rand.Uint32())
	s.refresh = batch.New(nil, maxUnderWay, s.readMeta)
	return s
}

// Register adds the service that other nodes' servers call.
func (s *Server) Register(server *grpc.Server) { pfcppb.RegisterRelayServer(server, relay{Server: s}) }

// Attach gives the server a node whose RIB has started.
func (s *Server) Attach(node Node) {
	s.Node = node
	s.attached.Store(true)
}

// Run serves until ctx ends.
func (s *Server) Run(ctx context.Context) {
	s.lifetime = ctx
	for _, duty := range []func(context.Context){s.keepAddress, s.keepPeers, s.sweep, s.reportNotices, s.monitorPaths} {
		s.tasks.Go(func() { duty(ctx) })
	}
	s.tasks.Wait()
}

// state is a Meta, parsed.
type state struct {
	*settings.Settings
	meta  *ribpb.Meta
	annex *session.AssociationTable
}

func (s *Server) state() *state {
	current, meta := s.current.Load(), s.RIB.Meta()
	if current == nil || current.meta != meta {
		current = &state{new(settings.Of(meta.Settings)), meta, session.DecodeAssociationTable(meta.Annex)}
		s.current.Store(current)
	}
	return current
}

// readMeta brings this node's Meta up to date.
func (s *Server) readMeta(riders []struct{}) ([]struct{}, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	_, err := s.RIB.ChangeMeta(ctx, func(*ribpb.Meta) error { return nil })
	return riders, err
}

// await returns once condition holds, or ctx ends.
func await(ctx context.Context, condition func() bool) {
	for waiting := !condition(); waiting; {
		waiting = pause.For(ctx, 10*time.Millisecond) && !condition()
	}
}

// outcome is what became of a message that arrived.
type outcome uint8

const (
	accepted outcome = iota
	rejected
	undecided
	repeated
	answered // a response to a request of ours
	fromStranger
	malformed
	unexpected
	panicked
	outcomes
)

var outcomeNames = [outcomes]string{
	"accepted",
	"rejected",
	"undecided",
	"repeated",
	"response",
	"stranger",
	"malformed",
	"unexpected",
	"internal_error",
}

// Counters counts the messages that arrived, by what became of them.
func (s *Server) Counters() map[string]uint64 {
	counts := map[string]uint64{}
	for o, name := range outcomeNames {
		counts[name] = s.counters[o].Load()
	}
	return counts
}
