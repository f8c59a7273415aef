package service

import (
	"context"
	"errors"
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

// retryInterval is how soon a Keeper tries again to catch up, or to fetch a table.
const retryInterval = 10 * time.Millisecond

// errNotReady is a Keeper's answer to other nodes until the Keeper has the tables and connections itself.
var errNotReady = status.Error(codes.Unavailable, "the node is starting")

// Config holds the other parts of the node that a Keeper works with.
type Config struct {
	RIB       *ribpartition.RIB
	Forwarder link.Forwarder
	// Serving returns the nodes that take traffic now.
	Serving func() failover.NodeSet
	// OnReady is called once, when Ready has become true.
	OnReady func()
	Log     zerolog.Logger
}

// Keeper supplies one node's load balancer with the services' lookup tables and with the connections that it has
// missed. On the first (by index) of the nodes that take traffic, the Keeper also builds the tables for all nodes, and
// checks the back ends' health.
//
// It implements [ShareServer] for the other nodes' Keepers. The zero value refuses their calls until Run has caught up.
type Keeper struct {
	UnimplementedShareServer
	node  Config
	ready atomic.Bool
}

// Ready reports whether the node has the tables and connections that it missed before it started.
func (k *Keeper) Ready() bool { return k.ready.Load() }

// Run catches up with the other nodes, and then keeps the tables, connections and health up to date until ctx ends.
func (k *Keeper) Run(ctx context.Context, node Config) {
	k.node = node
	for !k.catchUp(ctx) {
		if !pause.For(ctx, retryInterval) {
			return
		}
	}
	k.ready.Store(true)
	k.node.OnReady()
	var tasks sync.WaitGroup
	tasks.Go(func() { k.keepTablesCurrent(ctx) })
	tasks.Go(func() { k.recoverLostAnnouncements(ctx) })
	tasks.Go(func() { k.checkHealth(ctx) })
	tasks.Wait()
}

// catchUp tries once to copy the connections and tables from any node that is ready, and reports whether this node
// now lacks nothing. It also asks the nodes that do not seem to serve, since their heartbeats may not have come yet.
func (k *Keeper) catchUp(ctx context.Context) bool {
	if !k.node.RIB.Condition().CaughtUp {
		return false
	}
	if len(k.forwarderServices()) == 0 {
		return true
	}
	others := k.node.RIB.Meta().Joined() &^ failover.SetOf(k.node.RIB.Self())
	for _, peers := range []failover.NodeSet{others & k.node.Serving(), others &^ k.node.Serving()} {
		for peer := range peers.All() {
			if err := k.copyConnectionsFrom(ctx, peer, math.MaxInt64); err == nil {
				k.supplyTables(ctx, func() failover.Node { return peer })
				return true
			}
		}
	}
	return k.servingPeers() == 0 // the whole cluster is starting, so there is nothing to copy
}

// forwarderServices returns the current revision of each service in the forwarder, and whether that
// revision has its lookup table.
func (k *Keeper) forwarderServices() map[link.ServiceRevision]bool {
	return link.Ask(k.node.Forwarder, link.ListServices{})
}

// servingPeers returns the other nodes that take traffic.
func (k *Keeper) servingPeers() failover.NodeSet {
	return k.node.Serving() &^ failover.SetOf(k.node.RIB.Self())
}

// firstNode returns the node with the lowest index, or Nobody if the set is empty.
func firstNode(nodes failover.NodeSet) failover.Node { return nodes.After(failover.MaxNodes - 1) }

// client returns a client for another node's Keeper.
func (k *Keeper) client(peer failover.Node) (ShareClient, error) {
	member := k.node.RIB.Meta().Member(peer)
	if member == nil {
		return nil, errors.New("it is no member")
	}
	return NewShareClient(k.node.RIB.Connection(member)), nil
}
