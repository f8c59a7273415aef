package link

import (
	"time"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/session"
)

// This file has the messages by which the control plane has the forwarder capture packets. The type that a message
// embeds gives its kind: a command has no reply, and a query[R] has a reply of type R.

// MaxCaptures is how many packet captures a node takes at once.
const MaxCaptures = 4

// CaptureID names a running capture.
type CaptureID uint64

// StartCapture begins to copy one subscriber's frames. Every burst that begins after the reply takes part.
type StartCapture struct {
	query[CaptureStarted]
	Filter session.CaptureFilter
}

// CaptureStarted is the reply to StartCapture.
type CaptureStarted struct {
	ID      CaptureID
	Refusal Refusal // set if MaxCaptures captures are running already
}

// SetCaptureFilter changes which frames a capture copies, as after a handover.
type SetCaptureFilter struct {
	command
	ID     CaptureID
	Filter session.CaptureFilter
}

// ReadCapture asks for the frames captured since the last ReadCapture. A capture may have only one reader.
type ReadCapture struct {
	query[CapturedFrames]
	ID CaptureID
}

// CapturedFrames is the reply to ReadCapture.
type CapturedFrames struct {
	Frames []Frame // at most 4 MiB from each worker
	// Lost counts the frames that were not copied because the capture's buffer was full.
	Lost uint64
}

// Frame is a copy of a frame that the node received or sent.
type Frame struct {
	At      time.Time
	Link    port.ID
	Sent    bool
	Dropped bool
	Reason  Drop // if Dropped
	Data    []byte
}

// StopCapture ends a capture.
type StopCapture struct {
	command
	ID CaptureID
}
