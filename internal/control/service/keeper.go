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
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/ribpartition"
)

const (
	// lossInterval is how often the forwarder is asked for lost announcements.
	lossInterval = 100 * time.Millisecond

	// A node that cannot get a table for so long builds its own, which is as right. Only
	// new states may then go to another back end than they would on other nodes.
	tablePatience = 2 * time.Second
	askAgainAfter = 10 * time.Millisecond

	copyPatience = 30 * time.Second
)

// Node is the rest of a node, as its keeper needs it.
type Node struct {
	RIB       *ribpartition.RIB
	Forwarder link.Forwarder
	Serving   func() failover.NodeSet
	// OnReady is called once, when Ready has become true.
	OnReady func()
	Log     zerolog.Logger
}

// Keeper looks after one node's balancer. The first serving node also builds the tables for all, and checks the back ends.
// The zero value refuses its peers until it runs.
type Keeper struct {
	UnimplementedShareServer
	Node
	ready atomic.Bool
}

// Ready reports whether the node has the tables and connections that it missed before it started.
func (k *Keeper) Ready() bool { return k.ready.Load() }

// Run returns when ctx ends.
func (k *Keeper) Run(ctx context.Context, node Node) {
	k.Node = node
	for !k.catchUp(ctx) {
		if !pause.For(ctx, askAgainAfter) {
			return
		}
	}
	k.ready.Store(true)
	k.OnReady()
	var duties sync.WaitGroup
	for _, duty := range []func(context.Context){k.followPools, k.mendLosses, k.checkHealth} {
		duties.Go(func() { duty(ctx) })
	}
	duties.Wait()
}

// services says of each service in the forwarder whether it has its table.
func (k *Keeper) services() map[link.ServiceRevision]bool {
	return link.Ask(k.Forwarder, link.ListServices{})
}

func first(nodes failover.NodeSet) failover.Node { return nodes.After(failover.MaxNodes - 1) }

func (k *Keeper) peers() failover.NodeSet { return k.Serving() &^ failover.SetOf(k.RIB.Self()) }

// catchUp copies from any node that has started. It asks them all, since their heartbeats may not have come yet.
func (k *Keeper) catchUp(ctx context.Context) bool {
	if !k.RIB.Condition().CaughtUp {
		return false
	}
	if len(k.services()) == 0 {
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

// getTables gives each service its table: from the node that source names, or else by building it here.
func (k *Keeper) getTables(ctx context.Context, source func() failover.Node) {
	for service, hasTable := range k.services() {
		if hasTable {
			continue
		}
		asking, cancel := context.WithTimeout(ctx, tablePatience)
		for k.lacksTable(service) {
			if builder := source(); builder == k.RIB.Self() || builder == failover.Nobody || asking.Err() != nil {
				link.Ask(k.Forwarder, link.GetServiceTable{Service: service})
			} else if k.fetchTable(asking, builder, service) != nil {
				pause.For(asking, askAgainAfter)
			}
		}
		cancel()
	}
}

// lacksTable reports whether a revision is still its service's current one, and has no table.
func (k *Keeper) lacksTable(service link.ServiceRevision) bool {
	hasTable, current := k.services()[service]
	return current && !hasTable
}

func (k *Keeper) fetchTable(ctx context.Context, from failover.Node, service link.ServiceRevision) error {
	client, err := k.client(from)
	if err != nil {
		return err
	}
	table, err := client.GetTable(ctx, &GetTableRequest{Address: service.Address.String(), Revision: service.Revision})
	if err != nil {
		return err
	}
	return link.Ask(k.Forwarder, link.InstallServiceTable{Service: service, Images: table.Images}).Err()
}

var errNotReady = status.Error(codes.Unavailable, "the node is starting")

// GetTable implements [ShareServer].
func (k *Keeper) GetTable(_ context.Context, request *GetTableRequest) (*Table, error) {
	if !k.Ready() {
		return nil, errNotReady
	}
	service := link.ServiceRevision{Address: addrOf(request.Address), Revision: request.Revision}
	images := link.Ask(k.Forwarder, link.GetServiceTable{Service: service})
	if images == nil {
		return nil, status.Error(codes.FailedPrecondition, "the node has another revision of the service")
	}
	return &Table{Images: images}, nil
}

// mendLosses copies what lost announcements would have told: from their sender, or else from any node.
func (k *Keeper) mendLosses(ctx context.Context) {
	for pause.For(ctx, lossInterval) {
		loss, askedAt := link.Ask(k.Forwarder, link.TakeAnnouncementLoss{}), time.Now()
		for from, lost := loss.From, loss.Lost; lost && len(k.services()) > 0; {
			if !k.peers().Has(from) {
				from = first(k.peers())
			}
			err := k.copyFrom(ctx, from, loss.Within+time.Since(askedAt))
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
			err = link.Ask(k.Forwarder, link.MergeConnections{Part: connections.Part}).Err()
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
	for copied := (link.CopiedConnections{}); !copied.Done; {
		copied = link.Ask(k.Forwarder, link.CopyConnections{Within: time.Duration(request.WithinNanoseconds), From: copied.Next})
		if len(copied.Part) == 0 {
			continue
		}
		if err := stream.Send(&Connections{Part: copied.Part}); err != nil {
			return err
		}
	}
	return nil
}
