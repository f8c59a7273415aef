package api

import (
	"context"
	"time"

	"google.golang.org/grpc"
)

// CaptureSilence is how long a capture stream may be silent before its node counts as lost.
const CaptureSilence = 4 * time.Second

// Relay opens a capture stream by calling open, which is usually [SessionsClient.Capture], and
// passes each response to deliver. It returns the first error of the stream or of deliver.
// The error is CANCELED if the node is silent for CaptureSilence.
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
	if err != nil {
		return err
	}
	for {
		response, err := stream.Recv()
		if err != nil {
			return err
		}
		watchdog.Stop() // time spent in a slow deliver is not the node's silence
		if err := deliver(response); err != nil {
			return err
		}
		watchdog.Reset(CaptureSilence)
	}
}
