package grpcapi

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/control/inspectpb"
)

// retapInterval is how soon a capture asks a node that is new, or was lost.
const retapInterval = 100 * time.Millisecond

// Capture implements [api.SessionsServer]. Every node is tapped, so there is no move or
// failover to follow. Nothing queues here: a slow caller loses frames at the taps.
func (c *Controller) Capture(request *api.Subscriber, stream api.Sessions_CaptureServer) error {
	var mutex sync.Mutex
	send := func(response *api.CaptureResponse) error {
		mutex.Lock()
		defer mutex.Unlock()
		return stream.Send(response)
	}
	taps, ctx := errgroup.WithContext(stream.Context())
	for tapped := map[string]bool{}; ctx.Err() == nil; pause.For(ctx, retapInterval) {
		for _, member := range c.rib.Meta().Members {
			if !tapped[member.Name] {
				tapped[member.Name] = true
				taps.Go(func() error { return c.keepTap(ctx, member.Name, request, send) })
			}
		}
	}
	return taps.Wait()
}

// keepTap relays one node's part of a capture, through its restarts.
func (c *Controller) keepTap(ctx context.Context, node string, request *api.Subscriber, send func(*api.CaptureResponse) error) error {
	for ; ctx.Err() == nil; pause.For(ctx, retapInterval) {
		member := c.rib.Meta().Named(node)
		if member == nil {
			continue
		}
		problem, err := "it does not answer", api.Relay(ctx, inspectpb.NewInspectClient(c.rib.Connection(member)).Tap, request, send)
		switch s := status.Convert(err); s.Code() {
		case codes.InvalidArgument, codes.NotFound, codes.ResourceExhausted:
			return err
		case codes.FailedPrecondition, codes.Unimplemented:
			problem = s.Message()
		}
		if ctx.Err() == nil {
			if err := send(&api.CaptureResponse{Node: node, Problem: problem}); err != nil {
				return err
			}
		}
	}
	return nil
}
