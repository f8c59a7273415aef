package service

import (
	"context"
	"errors"
	"io"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/dataplane"
	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/ribpartition"
)

const (
	tick = 100 * time.Millisecond
	// Every connection is looked at once in so many ticks.
	ticksPerSweep = 20

	// A node that cannot get a table for so long builds its own, which is as right. Only
	// new states may then go to another back end than they would on other nodes.
	tablePatience = 2 * time.Second
	askAgainAfter = 10 * time.Millisecond

	copyPatience = 30 * time.Second
)

// Node is the rest of a node, as its keeper needs it.
type Node struct {
	RIB     *ribpartition.RIB
	Plane   *dataplane.Plane
	Serving func() failover.NodeSet
	Log     zerolog.Logger
}

// Keeper looks after one node's balancer. The first serving node also builds the tables for all, and checks the back ends.
// The zero value refuses its peers until it runs.
type Keeper struct {
	UnimplementedShareServer
	Node
	balancer *balancer.Balancer
	ready    atomic.Bool
	building sync.Mutex // so that all who ask get the same table
}

// Ready reports whether the node has the tables and connections that it missed before it started.
func (k *Keeper) Ready() bool { return k.ready.Load() }

// Run returns when ctx ends.
func (k *Keeper) Run(ctx context.Context, node Node) {
	k.Node, k.balancer = node, node.Plane.Balancer()
	for !k.catchUp(ctx) {
		if !pause.For(ctx, askAgainAfter) {
			return
		}
	}
	k.ready.Store(true)
	var duties sync.WaitGroup
	for _, duty := range []func(context.Context){k.followPools, k.mendLosses, k.checkHealth} {
		duties.Go(func() { duty(ctx) })
	}
	for pause.For(ctx, tick) {
		k.balancer.Sweep(ticksPerSweep, k.Plane.Now())
	}
	duties.Wait()
}

func first(nodes failover.NodeSet) failover.Node { return nodes.After(failover.MaxNodes - 1) }

func (k *Keeper) peers() failover.NodeSet { return k.Serving() &^ failover.SetOf(k.RIB.Self()) }

// catchUp copies from any node that has started. It asks them all, since their heartbeats may not have come yet.
func (k *Keeper) catchUp(ctx context.Context) bool {
	if !k.RIB.Condition().CaughtUp {
		return false
	}
	if k.balancer.Directory() == nil {
		return true
	}
	others := k.RIB.Meta().Joined() &^ failover.SetOf(k.RIB.Self())
	for _, nodes := range []failover.NodeSet{others & k.Serving(), others &^ k.Serving()} {
		for node := range nodes.All() {
			if k.copyFrom(ctx, node, math.MaxInt64) == nil {
				k.getTables(ctx, func() failover.Node { return node })
				return true
			}
		}
	}
	return k.peers() == 0 // the whole cluster is starting
}

func (k *Keeper) client(node failover.Node) (ShareClient, error) {
	member := k.RIB.Meta().Member(node)
	if member == nil {
		return nil, errors.New("it is no member")
	}
	return NewShareClient(k.RIB.Connection(member)), nil
}

func (k *Keeper) followPools(ctx context.Context) {
	for ctx.Err() == nil {
		changed := k.RIB.MetaChanged()
		k.getTables(ctx, func() failover.Node { return first(k.Serving()) })
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

func (k *Keeper) getTables(ctx context.Context, source func() failover.Node) {
	for address, pool := range k.balancer.Directory().Services() {
		asking, cancel := context.WithTimeout(ctx, tablePatience)
		for pool.Table() == nil && k.balancer.Directory().Service(address) == pool {
			if builder := source(); builder == k.RIB.Self() || builder == failover.Nobody || asking.Err() != nil {
				k.build(pool)
			} else if k.fetchTable(asking, builder, pool) != nil {
				pause.For(asking, askAgainAfter)
			}
		}
		cancel()
	}
}

func (k *Keeper) build(pool *balancer.Pool) *balancer.Table {
	k.building.Lock()
	defer k.building.Unlock()
	if pool.Table() == nil {
		_ = pool.Install(k.balancer.Export(pool)) // fails only for another node's images
	}
	return pool.Table()
}

func (k *Keeper) fetchTable(ctx context.Context, from failover.Node, pool *balancer.Pool) error {
	client, err := k.client(from)
	if err != nil {
		return err
	}
	table, err := client.GetTable(ctx, &GetTableRequest{Address: pool.Address.String(), Revision: pool.Revision})
	if err != nil {
		return err
	}
	return pool.Install(table.Images)
}

var errNotReady = status.Error(codes.Unavailable, "the node is starting")

// GetTable implements [ShareServer].
func (k *Keeper) GetTable(_ context.Context, request *GetTableRequest) (*Table, error) {
	if !k.Ready() {
		return nil, errNotReady
	}
	pool := k.balancer.Directory().Service(addrOf(request.Address))
	if pool == nil || pool.Revision != request.Revision {
		return nil, status.Error(codes.FailedPrecondition, "the node has another revision of the service")
	}
	return &Table{Images: k.build(pool).Images}, nil
}

// mendLosses copies what lost announcements would have told: from their sender, or else from any node.
func (k *Keeper) mendLosses(ctx context.Context) {
	for pause.For(ctx, tick) {
		from, since, lost := k.balancer.TakeLoss(k.Plane.Now())
		for lost && k.balancer.Directory() != nil {
			if !k.peers().Has(from) {
				from = first(k.peers())
			}
			err := k.copyFrom(ctx, from, k.Plane.Now()-since+balancer.CopyMargin)
			k.Log.Debug().AnErr("error", err).Msg("copied connections, since announcements were lost")
			lost = pause.For(ctx, time.Second) && err != nil
		}
	}
}

func (k *Keeper) copyFrom(ctx context.Context, node failover.Node, within time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, copyPatience)
	defer cancel()
	client, err := k.client(node)
	if err != nil {
		return err
	}
	stream, err := client.CopyConnections(ctx, &CopyRequest{WithinNanoseconds: int64(within)})
	for err == nil {
		var connections *Connections
		if connections, err = stream.Recv(); err == nil {
			err = k.balancer.Merge(connections.Part, k.Plane.Now())
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// CopyConnections implements [ShareServer].
func (k *Keeper) CopyConnections(request *CopyRequest, stream Share_CopyConnectionsServer) error {
	if !k.Ready() {
		return errNotReady
	}
	for part := range k.balancer.Copy(time.Duration(request.WithinNanoseconds), k.Plane.Now()) {
		if err := stream.Send(&Connections{Part: part}); err != nil {
			return err
		}
	}
	return nil
}
