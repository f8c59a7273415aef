package node

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/control/inspectpb"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/keyhash"
)

const (
	// A tap is emptied by the clock, so that no worker ever has to wake its reader.
	drainInterval = 20 * time.Millisecond
	// followInterval is how soon a tap learns of a session's new addresses and tunnels.
	followInterval = 250 * time.Millisecond
	// framesPerResponse stays below gRPC's default limit of 4 MiB.
	framesPerResponse = 256
)

var errStarting = status.Error(codes.FailedPrecondition, "it is starting")

func (i inspector) Probe(_ context.Context, request *inspectpb.ProbeRequest) (*inspectpb.ProbeResponse, error) {
	if !i.started.Load() {
		return nil, errStarting
	}
	view, meta := i.forwarder.Health().View, i.rib.Meta()
	response := &inspectpb.ProbeResponse{Current: view.Current}
	for _, key := range request.Keys {
		probed := link.Ask(i.forwarder, link.Probe{Key: keyhash.Key{Hi: key.Hi, Lo: key.Lo}})
		answer := &inspectpb.ProbeResponse_Answer{Filtered: true, SteersTo: i.config.Name, Session: probed.ID}
		if slot := probed.Slot; slot != gpt.Absent {
			answer.Filtered, answer.Slot, answer.SteersTo = false, uint32(slot), meta.Member(view.Steer[uint8(slot)]).GetName()
		}
		response.Answers = append(response.Answers, answer)
	}
	return response, nil
}

func (i inspector) Tap(request *api.Subscriber, stream inspectpb.Inspect_TapServer) error {
	if !i.started.Load() {
		return errStarting
	}
	footprint, _, err := i.controller.Footprint(stream.Context(), request)
	if status.Code(err) == codes.Unavailable {
		return status.Error(codes.FailedPrecondition, "it cannot read the session; a capture by address can do without")
	} else if err != nil {
		return err
	}
	capture := link.Ask(i.forwarder, link.StartCapture{Filter: *footprint})
	if err := capture.Refusal.Err(); err != nil {
		return status.Error(codes.ResourceExhausted, err.Error())
	}
	defer i.forwarder.Tell(link.StopCapture{ID: capture.ID})
	tasks, ctx := errgroup.WithContext(stream.Context())
	tasks.Go(func() error { return i.drain(ctx, capture.ID, stream.Send) })
	tasks.Go(func() error {
		for pause.For(ctx, followInterval) {
			if footprint, certain, err := i.controller.Footprint(ctx, request); certain {
				i.forwarder.Tell(link.SetCaptureFilter{ID: capture.ID, Filter: *footprint})
			} else if status.Code(err) == codes.NotFound {
				return err
			}
		}
		return nil
	})
	return tasks.Wait()
}

func (i inspector) drain(ctx context.Context, id link.CaptureID, send func(*api.CaptureResponse) error) error {
	for sentAt := (time.Time{}); pause.For(ctx, drainInterval); {
		captured := link.Ask(i.forwarder, link.ReadCapture{ID: id})
		frames, lost := captured.Frames, captured.Lost
		for len(frames) > 0 || lost > 0 || time.Since(sentAt) > time.Second {
			response, count := &api.CaptureResponse{Node: i.config.Name, Lost: lost}, min(len(frames), framesPerResponse)
			for _, f := range frames[:count] {
				frame := &api.Frame{Nanoseconds: uint64(f.At.UnixNano()), Link: port.LinkNames[f.Link], Sent: f.Sent, Data: f.Data}
				if response.Frames = append(response.Frames, frame); f.Dropped {
					frame.Drop = f.Reason.String()
				}
			}
			if err := send(response); err != nil {
				return err
			}
			frames, lost, sentAt = frames[count:], 0, time.Now()
		}
	}
	return nil
}
