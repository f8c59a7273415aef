package service

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/dataplane/link"
)

// A forwarder picks a service's back end with a lookup table. Each revision of the service needs a new table, which
// should be the same on all nodes. So one node builds the table, and the others fetch it.

// fetchTableTimeout is how long a node tries to fetch a table before it builds the table itself. Such a table is just as
// correct, except that a new UE or connection may get another back end than it would on other nodes.
const fetchTableTimeout = 2 * time.Second

// keepTablesCurrent supplies the missing tables after each change of the cluster's description, until ctx ends.
func (k *Keeper) keepTablesCurrent(ctx context.Context) {
	for ctx.Err() == nil {
		changed := k.node.RIB.MetaChanged()
		k.supplyTables(ctx, func() failover.Node { return firstNode(k.node.Serving()) })
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// supplyTables gives a table to each service that has none. It fetches the table from the node that source
// returns. It builds the table here if source returns this node or no node, or if fetching takes too long.
func (k *Keeper) supplyTables(ctx context.Context, source func() failover.Node) {
	for service, hasTable := range k.forwarderServices() {
		if hasTable {
			continue
		}
		fetching, cancel := context.WithTimeout(ctx, fetchTableTimeout)
		for k.lacksTable(service) {
			builder := source()
			if builder == k.node.RIB.Self() || builder == failover.Nobody || fetching.Err() != nil {
				link.Ask(k.node.Forwarder, link.GetServiceTable{Service: service}) // makes the forwarder build it
			} else if err := k.fetchTable(fetching, builder, service); err != nil {
				pause.For(fetching, retryInterval)
			}
		}
		cancel()
	}
}

// lacksTable reports whether a revision is still its service's current one, and has no table.
func (k *Keeper) lacksTable(service link.ServiceRevision) bool {
	hasTable, current := k.forwarderServices()[service]
	return current && !hasTable
}

// fetchTable gets a service's table from another node, and installs it in this node's forwarder.
func (k *Keeper) fetchTable(ctx context.Context, from failover.Node, service link.ServiceRevision) error {
	client, err := k.client(from)
	if err != nil {
		return err
	}
	table, err := client.GetTable(ctx, &GetTableRequest{Address: service.Address.String(), Revision: service.Revision})
	if err != nil {
		return err
	}
	return link.Ask(k.node.Forwarder, link.InstallServiceTable{Service: service, Images: table.Images}).Err()
}

// GetTable returns a service's lookup table to another node's fetchTable, and builds the table first if need be.
func (k *Keeper) GetTable(_ context.Context, request *GetTableRequest) (*Table, error) {
	if !k.Ready() {
		return nil, errNotReady
	}
	service := link.ServiceRevision{Address: storedAddress(request.Address), Revision: request.Revision}
	images := link.Ask(k.node.Forwarder, link.GetServiceTable{Service: service})
	if images == nil {
		return nil, status.Error(codes.FailedPrecondition, "the node has another revision of the service")
	}
	return &Table{Images: images}, nil
}
