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
)

// captureRetryInterval is how soon a capture starts on a node that is new, or whose stream has broken.
const captureRetryInterval = 100 * time.Millisecond

// Capture streams a subscriber's frames to the client. Every node captures, so the call need not follow a session that
// moves or fails over. Nothing is queued here: if the client is slow, frames are lost on the nodes that capture them.
func (c *Controller) Capture(request *api.Subscriber, stream api.Sessions_CaptureServer) error {
	var mutex sync.Mutex // a gRPC stream allows one sender at a time
	send := func(response *api.CaptureResponse) error {
		mutex.Lock()
		defer mutex.Unlock()
		return stream.Send(response)
	}
	relays, ctx := errgroup.WithContext(stream.Context())
	started := map[string]bool{} // by node name
	for ; ctx.Err() == nil; pause.For(ctx, captureRetryInterval) {
		for _, member := range c.rib.Meta().Members {
			if !started[member.Name] {
				started[member.Name] = true
				relays.Go(func() error { return c.relayCapture(ctx, member.Name, request, send) })
			}
		}
	}
	return relays.Wait()
}

// relayCapture passes one node's frames to send until ctx ends. If the node fails or restarts, relayCapture tells the
// client and asks the node again. An error that it returns ends the whole capture.
func (c *Controller) relayCapture(ctx context.Context, node string, request *api.Subscriber, send func(*api.CaptureResponse) error) error {
	for ; ctx.Err() == nil; pause.For(ctx, captureRetryInterval) {
		member := c.rib.Meta().Named(node)
		if member == nil { // the node was removed, but one of that name may be added again
			continue
		}
		err := api.Relay(ctx, c.inspect(member).Tap, request, send)
		problem := "it does not answer"
		switch failure := status.Convert(err); failure.Code() {
		case codes.InvalidArgument, codes.NotFound, codes.ResourceExhausted:
			return err
		case codes.FailedPrecondition, codes.Unimplemented:
			problem = failure.Message()
		}
		if ctx.Err() == nil {
			if err := send(&api.CaptureResponse{Node: node, Problem: problem}); err != nil {
				return err
			}
		}
	}
	return nil
}
