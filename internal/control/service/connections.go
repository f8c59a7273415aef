package service

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/dataplane/link"
)

// Every forwarder remembers which back end each connection to a service has. Forwarders announce new connections
// to each other over the interconnect. A node that has missed announcements copies the connections over gRPC.

const (
	// lossPollInterval is how often the forwarder is asked whether it has missed announcements.
	lossPollInterval = 100 * time.Millisecond
	// copyPause follows each copy, so that steady losses cannot keep another node busy.
	copyPause = time.Second
	// copyTimeout is how long one copy may take.
	copyTimeout = 30 * time.Second
)

// recoverLostAnnouncements makes up for each loss of announcements, until ctx ends. It copies the recent
// connections from the node that sent the announcements or, if that node no longer serves, from another.
func (k *Keeper) recoverLostAnnouncements(ctx context.Context) {
	for pause.For(ctx, lossPollInterval) {
		loss := link.Ask(k.node.Forwarder, link.TakeAnnouncementLoss{})
		askedAt := time.Now()
		for from, missing := loss.From, loss.Lost; missing && len(k.forwarderServices()) > 0; {
			if !k.servingPeers().Has(from) {
				from = firstNode(k.servingPeers())
			}
			err := k.copyConnectionsFrom(ctx, from, loss.Within+time.Since(askedAt))
			k.node.Log.Debug().AnErr("error", err).Msg("copied connections, since announcements were lost")
			running := pause.For(ctx, copyPause)
			missing = running && err != nil
		}
	}
}

// copyConnectionsFrom gives this node's forwarder the connections that another
// node has seen announced or renewed within the given time before now.
func (k *Keeper) copyConnectionsFrom(ctx context.Context, peer failover.Node, within time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, copyTimeout)
	defer cancel()
	client, err := k.client(peer)
	if err != nil {
		return err
	}
	stream, err := client.CopyConnections(ctx, &CopyRequest{WithinNanoseconds: int64(within)})
	for err == nil {
		var connections *Connections
		connections, err = stream.Recv()
		if err == nil {
			err = link.Ask(k.node.Forwarder, link.MergeConnections{Part: connections.Part}).Err()
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// CopyConnections implements [ShareServer]. It answers another node's copyConnectionsFrom, a part at a time.
func (k *Keeper) CopyConnections(request *CopyRequest, stream Share_CopyConnectionsServer) error {
	if !k.Ready() {
		return errNotReady
	}
	requested, started := time.Duration(request.WithinNanoseconds), time.Now()
	for copied := (link.CopiedConnections{}); !copied.Done; {
		// Every part must reach back to the same moment, however slow the stream is. max guards against overflow.
		within := max(requested, requested+time.Since(started))
		copied = link.Ask(k.node.Forwarder, link.CopyConnections{Within: within, From: copied.Next})
		if len(copied.Part) == 0 {
			continue
		}
		if err := stream.Send(&Connections{Part: copied.Part}); err != nil {
			return err
		}
	}
	return nil
}
