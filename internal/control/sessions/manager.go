package sessions

import (
	"context"
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/batch"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// ribTimeout is how long a call to the RIB waits for a raft leader or a quorum.
const ribTimeout = 8 * time.Second

// RIB is the part of [ribpartition.RIB], the replicated store of sessions, that a Manager uses.
type RIB interface {
	Meta() *ribpb.Meta
	ChangeMeta(ctx context.Context, edit func(*ribpb.Meta) error) (*ribpb.Meta, error)
	RecordsBySlot() [failover.MaxSlots]int
	ListShard(ctx context.Context, shard int) ([]ribpartition.Record, error)
	Write(ctx context.Context, writes []ribpartition.Write) []ribpartition.Result
	LeadsCluster() bool
	Condition() failover.Condition
	Connection(member *ribpb.Member) grpc.ClientConnInterface
}

// Manager places, encodes and moves sessions. Every node has one, and they share no state but the RIB.
// Its methods are safe for concurrent use.
type Manager struct {
	rib     RIB
	serving func() failover.NodeSet // returns the nodes that take traffic now
	pending pendingSessions
	// hasher makes the key hasher on first use, because the cluster's seed is unknown until the node has joined.
	hasher func() *keyhash.Hasher
	// usageSaves lets concurrent calls of SaveUsage share one request to each node. Its inputs are session IDs.
	usageSaves *batch.Batcher[uint64, struct{}]
}

// NewManager returns a Manager that may be used once rib has started. serving returns the nodes that take traffic.
func NewManager(rib RIB, serving func() failover.NodeSet) *Manager {
	m := &Manager{rib: rib, serving: serving}
	m.hasher = sync.OnceValue(func() *keyhash.Hasher { return new(keyhash.New(rib.Meta().Seed)) })
	m.usageSaves = batch.New(nil, api.MaxBatch, m.saveOnAllNodes)
	return m
}

// WithRIBTimeout returns a context for calls to the RIB. It ends after ribTimeout, or a little before ctx's
// deadline if that is sooner, so that the reason for a failure reaches a client before the client gives up.
func WithRIBTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	timeout := ribTimeout
	if deadline, has := ctx.Deadline(); has {
		timeout = min(timeout, time.Until(deadline)*9/10)
	}
	return context.WithTimeout(ctx, timeout)
}

// APIError gives the RIB's ErrUnavailable the gRPC code UNAVAILABLE. It returns any other error, or nil, as it is.
func APIError(err error) error {
	if errors.Is(err, ribpartition.ErrUnavailable) {
		return status.Errorf(codes.Unavailable, "%v; it is safe to retry with the same request ID", err)
	}
	return err
}

// ChangeMeta changes the cluster's description, with the API's timeout and errors. edit works on a copy, and may be
// called again, even after its change took effect.
func (m *Manager) ChangeMeta(ctx context.Context, edit func(*ribpb.Meta) error) error {
	ctx, cancel := WithRIBTimeout(ctx)
	defer cancel()
	_, err := m.rib.ChangeMeta(ctx, edit)
	return APIError(err)
}

// ListShard returns the records of one of the RIB's shards, or gives up after ribTimeout.
func (m *Manager) ListShard(ctx context.Context, shard int) ([]ribpartition.Record, error) {
	ctx, cancel := WithRIBTimeout(ctx)
	defer cancel()
	return m.rib.ListShard(ctx, shard)
}
