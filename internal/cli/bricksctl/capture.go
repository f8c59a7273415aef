package bricksctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
)

// flushInterval is how often captured frames are sorted and written.
const flushInterval = 100 * time.Millisecond

// capture is one run of `bricksctl capture`. One node relays the frames of all nodes in a stream.
// A goroutine receives that stream, and the command's own goroutine writes the frames as pcapng.
type capture struct {
	*invocation
	path     string        // --write
	count    uint64        // --count
	duration time.Duration // --duration

	writer   *pcapngWriter
	lost     uint64            // frames that the nodes could not pass on in time
	problems map[string]string // by node, the last problem that the user was told of; "" if the node is capturing
}

// captureCommand returns `bricksctl capture`.
func (a *app) captureCommand() *cobra.Command {
	capture := &capture{problems: map[string]string{}}
	command := a.subscriberCommand("capture ADDRESS|ID", "Record one subscriber's packets on every node, in pcapng format", capture.run)
	command.Example = "  bricksctl capture 100.64.0.5 -w ue.pcapng --duration 30s\n  bricksctl capture 100.64.0.5 | wireshark -k -i -"
	command.Flags().StringVarP(&capture.path, "write", "w", "-", "the `file` to write; - is standard output")
	command.Flags().Uint64VarP(&capture.count, "count", "c", 0, "stop after this many frames (default: no limit)")
	command.Flags().DurationVar(&capture.duration, "duration", 0, "stop after this long (default: no limit)")
	return command
}

// note prints a line for the user to standard error.
func (c *capture) note(format string, args ...any) {
	fmt.Fprintln(c.command.ErrOrStderr(), cli.Sanitize(fmt.Sprintf(format, args...)))
}

// run captures a subscriber's frames until a limit is reached, the session ends, or a signal comes.
func (c *capture) run(invocation *invocation, subscriber *api.Subscriber) error {
	c.invocation = invocation
	if out, isFile := c.command.OutOrStdout().(*os.File); isFile && c.path == "-" && term.IsTerminal(int(out.Fd())) {
		return errors.New("pcapng is not for a terminal: give -w FILE, or pipe it to `wireshark -k -i -` or `tshark -r -`")
	}
	if c.duration < 0 {
		return errors.New("--duration must not be negative")
	}
	ctx, cancel := context.WithCancel(c.ctx)
	defer cancel()
	responses, ended := make(chan *api.CaptureResponse), make(chan error, 1)
	go func() { ended <- c.receive(ctx, subscriber, responses) }()

	// The file is not touched unless the capture starts.
	select {
	case err := <-ended:
		return err
	case first := <-responses:
		return c.withOutput(func() error { return c.record(first, responses, ended) })
	}
}

// withOutput opens the output, calls record, and then writes the remaining frames and prints a summary.
func (c *capture) withOutput(record func() error) (err error) {
	out := c.command.OutOrStdout()
	if c.path == "-" {
		c.command.SetOut(c.command.ErrOrStderr()) // the summary must not end up in the pcapng
	} else {
		file, openErr := os.OpenFile(c.path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		out = file
	}
	c.writer = &pcapngWriter{out: out, limit: c.count, interfaces: map[string]int{}}
	if err := errors.Join(record(), c.writer.finish()); err != nil {
		return err
	}
	return c.printDone(map[string]any{"frames": c.writer.written, "lost": c.lost}, "%d frames written, %d lost", c.writer.written, c.lost)
}

// record handles the first response and those that follow, until --count or --duration is reached,
// or ended delivers the result of receive.
func (c *capture) record(first *api.CaptureResponse, responses <-chan *api.CaptureResponse, ended <-chan error) error {
	var deadline <-chan time.Time
	if c.duration > 0 {
		deadline = time.After(c.duration)
	}
	ticks := time.Tick(flushInterval)
	err := c.handleResponse(first)
	for err == nil && !c.writer.full() {
		select {
		case response := <-responses:
			err = c.handleResponse(response)
		case <-ticks:
			err = c.writer.flush()
		case <-deadline:
			return nil
		case err := <-ended:
			if status.Code(err) != codes.NotFound {
				return err
			}
			c.note("the session has ended")
			return nil
		}
	}
	return err
}

// handleResponse queues a response's frames for writing, and tells the user when a node's state changes
// or frames begin to be lost. A nil response marks a gap in the stream.
func (c *capture) handleResponse(response *api.CaptureResponse) error {
	if response == nil {
		c.note("the node that relayed the capture is gone; frames are missing until another does")
		clear(c.problems)
		return nil
	}
	if last, known := c.problems[response.Node]; !known || last != response.Problem {
		c.note("%s: %s", response.Node, cmp.Or(response.Problem, "capturing"))
	}
	if response.Lost > 0 && c.lost == 0 { // only the first loss is noted; the summary has the total
		c.note("%s: frames are being lost to the capture, which cannot keep up", response.Node)
	}
	c.problems[response.Node] = response.Problem
	c.lost += response.Lost
	return c.writer.add(response)
}

// receive sends the capture stream's responses to a channel until ctx ends. If the node that relays the
// stream is lost, it sends nil to mark the gap, and goes on through another node.
func (c *capture) receive(ctx context.Context, subscriber *api.Subscriber, responses chan<- *api.CaptureResponse) (err error) {
	deliver := func(response *api.CaptureResponse) error {
		select {
		case responses <- response:
		case <-ctx.Done():
		}
		return ctx.Err()
	}
	// A stream counts as broken after api.CaptureSilence without a message. Give each node only half that time to
	// answer getStatus, so that the search for another relay does not wait as long again for the lost node.
	c.AttemptTimeout = api.CaptureSilence / 2
	for {
		// The stream has no deadline, so first find a node that answers.
		_, err = c.getStatus()
		if err != nil || ctx.Err() != nil {
			break
		}
		err = api.Relay(ctx, c.Capture, subscriber, deliver)
		if !isStreamBroken(err) || ctx.Err() != nil {
			break
		}
		_ = deliver(nil) // if ctx has ended, the next round sees that
	}
	if ctx.Err() == nil {
		return err
	}
	return nil // the capture was meant to end
}

// isStreamBroken reports whether a stream ended because its node was lost, so that another node may take over.
func isStreamBroken(err error) bool {
	return status.Code(err) == codes.Unavailable || status.Code(err) == codes.Canceled || errors.Is(err, io.EOF)
}
