// Package sessions is what the gRPC API and PFCP share of storing a session.
package sessions

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/batch"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// patience is how long a call waits for a leader or a quorum.
const patience = 8 * time.Second

// Manager places, encodes and moves sessions. Every node has one, and they share no state but the RIB.
type Manager struct {
	rib     *ribpartition.RIB
	serving func() failover.NodeSet
	placer  placer
	hasher  func() *keyhash.Hasher
	saves   *batch.Batcher[uint64, struct{}]
}

// NewManager returns a manager that may be called once rib has started. Serving
// says which nodes take traffic.
func NewManager(rib *ribpartition.RIB, serving func() failover.NodeSet) *Manager {
	c := &Manager{rib: rib, serving: serving}
	c.hasher = sync.OnceValue(func() *keyhash.Hasher { return new(keyhash.New(rib.Meta().Seed)) })
	c.saves = batch.New(nil, api.MaxBatch, c.saveEverywhere)
	return c
}

// Bounded ends a little before the caller gives up, so that the caller learns why.
func Bounded(ctx context.Context) (context.Context, context.CancelFunc) {
	limit := patience
	if deadline, has := ctx.Deadline(); has {
		limit = min(limit, time.Until(deadline)*9/10)
	}
	return context.WithTimeout(ctx, limit)
}

// Unavailable turns the RIB's errors into the API's, and passes others on.
func Unavailable(err error) error {
	if errors.Is(err, ribpartition.ErrUnavailable) {
		return status.Errorf(codes.Unavailable, "%v; it is safe to retry with the same request ID", err)
	}
	return err
}

func (c *Manager) ChangeMeta(ctx context.Context, edit func(*ribpb.Meta) error) error {
	ctx, cancel := Bounded(ctx)
	defer cancel()
	_, err := c.rib.ChangeMeta(ctx, edit)
	return Unavailable(err)
}

func (c *Manager) ListShard(ctx context.Context, shard int) ([]ribpartition.Record, error) {
	ctx, cancel := Bounded(ctx)
	defer cancel()
	return c.rib.ListShard(ctx, shard)
}

// FormatID shows a session's ID as the API does.
func FormatID(id uint64) string { return hex.EncodeToString(binary.BigEndian.AppendUint64(nil, id)) }
