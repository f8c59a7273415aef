package api

import (
	"context"
	"time"

	"google.golang.org/grpc"
)

// CaptureSilence is how long a capture may say nothing before its node counts as lost.
const CaptureSilence = 4 * time.Second

// Relay opens a capture, as with [SessionsClient.Capture], and passes on its responses
// until there is an error. That is CANCELED if the node falls silent.
func Relay(
	ctx context.Context,
	open func(context.Context, *Subscriber, ...grpc.CallOption) (grpc.ServerStreamingClient[CaptureResponse], error),
	subscriber *Subscriber,
	deliver func(*CaptureResponse) error,
) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watchdog := time.AfterFunc(CaptureSilence, cancel)
	defer watchdog.Stop()
	stream, err := open(ctx, subscriber)
	for ; err == nil; watchdog.Reset(CaptureSilence) {
		var response *CaptureResponse
		if response, err = stream.Recv(); err == nil {
			watchdog.Stop() // a slow reader is no silent node
			err = deliver(response)
		}
	}
	return err
}
