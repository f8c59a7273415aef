package node

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/control/inspectpb"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
)

const (
	// captureReadInterval is how often a capture's frames are fetched. With polling, no forwarding
	// thread has to wake a reader.
	captureReadInterval = 20 * time.Millisecond
	// captureFilterInterval is how soon a capture learns of a session's new addresses and tunnels.
	captureFilterInterval = 250 * time.Millisecond
	// captureKeepalive is how long a capture stays silent before it sends an empty response.
	captureKeepalive = time.Second
	// framesPerResponse keeps a response below gRPC's default limit of 4 MiB.
	framesPerResponse = 256
)

// Tap is this node's part of a packet capture. It streams one subscriber's frames from the forwarder,
// until the caller hangs up or the session is deleted.
func (s inspectServer) Tap(subscriber *api.Subscriber, stream inspectpb.Inspect_TapServer) error {
	if !s.started.Load() {
		return errStarting
	}
	filter, _, err := s.controller.CaptureFilter(stream.Context(), subscriber)
	if status.Code(err) == codes.Unavailable {
		return status.Error(codes.FailedPrecondition, "it cannot read the session; a capture by address can do without")
	} else if err != nil {
		return err
	}
	capture := link.Ask(s.forwarder, link.StartCapture{Filter: *filter})
	if err := capture.Refusal.Err(); err != nil {
		return status.Error(codes.ResourceExhausted, err.Error())
	}
	defer s.forwarder.Tell(link.StopCapture{ID: capture.ID})
	tasks, ctx := errgroup.WithContext(stream.Context())
	tasks.Go(func() error { return s.sendCapturedFrames(ctx, capture.ID, stream.Send) })
	tasks.Go(func() error { return s.updateCaptureFilter(ctx, capture.ID, subscriber) })
	return tasks.Wait()
}

// updateCaptureFilter keeps a capture's filter in step with the subscriber's session, until ctx ends or the
// session is gone. While the RIB (the session store) cannot be read, the filter stays as it is.
func (s inspectServer) updateCaptureFilter(ctx context.Context, id link.CaptureID, subscriber *api.Subscriber) error {
	for pause.For(ctx, captureFilterInterval) {
		filter, certain, err := s.controller.CaptureFilter(ctx, subscriber)
		if certain {
			s.forwarder.Tell(link.SetCaptureFilter{ID: id, Filter: *filter})
		} else if status.Code(err) == codes.NotFound {
			return err
		}
	}
	return nil
}

// sendCapturedFrames sends what a capture collects, and the number of frames that it lost, until ctx ends.
// The first response goes out even if it is empty, which tells the caller that the capture runs.
func (s inspectServer) sendCapturedFrames(ctx context.Context, id link.CaptureID, send func(*api.CaptureResponse) error) error {
	var sentAt time.Time
	for pause.For(ctx, captureReadInterval) {
		captured := link.Ask(s.forwarder, link.ReadCapture{ID: id})
		frames, lost := captured.Frames, captured.Lost
		for len(frames) > 0 || lost > 0 || time.Since(sentAt) > captureKeepalive {
			response := &api.CaptureResponse{Node: s.config.Name, Lost: lost}
			count := min(len(frames), framesPerResponse)
			for _, f := range frames[:count] {
				frame := &api.Frame{Nanoseconds: uint64(f.At.UnixNano()), Link: port.LinkNames[f.Link], Sent: f.Sent, Data: f.Data}
				if f.Dropped {
					frame.Drop = f.Reason.String()
				}
				response.Frames = append(response.Frames, frame)
			}
			if err := send(response); err != nil {
				return err
			}
			frames, lost, sentAt = frames[count:], 0, time.Now()
		}
	}
	return nil
}
