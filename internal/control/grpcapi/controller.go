package grpcapi

import (
	"context"
	"time"

	"google.golang.org/grpc"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/inspectpb"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// inspectTimeout is how long a call waits for another node's answer, if the call can do without that answer.
const inspectTimeout = time.Second

// RIB is the part of [ribpartition.RIB], the replicated store of sessions, that a Controller uses.
type RIB interface {
	Get(ctx context.Context, ids ...uint64) ([]ribpartition.Record, error)
	Find(ctx context.Context, key keyhash.Hash) (ribpartition.Record, error)
	Taken(ctx context.Context, keys []keyhash.Hash) (map[keyhash.Hash]bool, error)
	Write(ctx context.Context, writes []ribpartition.Write) []ribpartition.Result

	Meta() *ribpb.Meta
	RecordsBySlot() [failover.MaxSlots]int
	RecordsIn(shard int) int
	Survey(ctx context.Context) ribpartition.Survey
	Verify(ctx context.Context) (differences []string, err error)
	Connection(member *ribpb.Member) grpc.ClientConnInterface
}

// Controller serves the API's three gRPC services on one node: Sessions, Cluster and Services.
type Controller struct {
	api.UnimplementedSessionsServer
	api.UnimplementedClusterServer
	api.UnimplementedServicesServer

	rib       RIB
	serving   func() failover.NodeSet // returns the nodes that take traffic now
	sessions  *sessions.Manager
	forwarder link.Forwarder // this node's forwarder; nil until Attach
}

// New returns a Controller that may be used once rib has started and Attach has been called.
// serving returns the nodes that take traffic.
func New(rib RIB, manager *sessions.Manager, serving func() failover.NodeSet) *Controller {
	return &Controller{rib: rib, sessions: manager, serving: serving}
}

// Attach gives the Controller its node's forwarder, which does not exist until the node has joined its cluster.
func (c *Controller) Attach(forwarder link.Forwarder) { c.forwarder = forwarder }

// inspect returns a client for asking a member, which may be this node, about its forwarder.
func (c *Controller) inspect(member *ribpb.Member) inspectpb.InspectClient {
	return inspectpb.NewInspectClient(c.rib.Connection(member))
}
