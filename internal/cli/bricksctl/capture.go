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

const flushInterval = 100 * time.Millisecond

// capture is one run of the command.
type capture struct {
	*call
	path     string
	count    uint64
	duration time.Duration

	file     *pcapng
	lost     uint64
	problems map[string]string // what was last said of each node
}

func (a *app) captureCommand() *cobra.Command {
	capture := &capture{problems: map[string]string{}}
	command := a.subscriberCommand("capture ADDRESS|ID", "Record a subscriber's packets on every node, as pcapng", capture.run)
	command.Example = "  bricksctl capture 100.64.0.5 -w ue.pcapng --duration 30s\n  bricksctl capture 100.64.0.5 | wireshark -k -i -"
	command.Flags().StringVarP(&capture.path, "write", "w", "-", "the `file` to write; - is standard output")
	command.Flags().Uint64VarP(&capture.count, "count", "c", 0, "stop after this many frames")
	command.Flags().DurationVar(&capture.duration, "duration", 0, "stop after this long")
	return command
}

func (c *capture) note(format string, args ...any) {
	fmt.Fprintln(c.command.ErrOrStderr(), cli.Text(fmt.Sprintf(format, args...)))
}

func (c *capture) run(call *call, subscriber *api.Subscriber) error {
	c.call = call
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
		return c.toFile(func() error { return c.record(first, responses, ended) })
	}
}

// toFile keeps the output open around record, and sums up.
func (c *capture) toFile(record func() error) (err error) {
	out := c.command.OutOrStdout()
	if c.path == "-" {
		c.command.SetOut(c.command.ErrOrStderr()) // for the summary
	} else {
		file, openErr := os.OpenFile(c.path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		out = file
	}
	c.file = &pcapng{out: out, limit: c.count, interfaces: map[string]int{}}
	if err := errors.Join(record(), c.file.finish()); err != nil {
		return err
	}
	return c.done(map[string]any{"frames": c.file.written, "lost": c.lost}, "%d frames written, %d lost", c.file.written, c.lost)
}

func (c *capture) record(first *api.CaptureResponse, responses <-chan *api.CaptureResponse, ended <-chan error) error {
	var deadline <-chan time.Time
	if c.duration > 0 {
		deadline = time.After(c.duration)
	}
	ticks, err := time.Tick(flushInterval), c.take(first)
	for err == nil && !c.file.full() {
		select {
		case response := <-responses:
			err = c.take(response)
		case <-ticks:
			err = c.file.flush()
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

func (c *capture) take(response *api.CaptureResponse) error {
	if response == nil {
		c.note("the node that relayed the capture is gone; frames are missing until another does")
		clear(c.problems)
		return nil
	}
	if last, known := c.problems[response.Node]; !known || last != response.Problem {
		c.note("%s: %s", response.Node, cmp.Or(response.Problem, "capturing"))
	}
	if response.Lost > 0 && c.lost == 0 {
		c.note("%s: frames are being lost to the capture, which cannot keep up", response.Node)
	}
	c.problems[response.Node], c.lost = response.Problem, c.lost+response.Lost
	return c.file.add(response)
}

// receive goes on through another node if the one that relays the capture is lost.
// It marks that gap with a nil.
func (c *capture) receive(ctx context.Context, subscriber *api.Subscriber, responses chan<- *api.CaptureResponse) (err error) {
	deliver := func(response *api.CaptureResponse) error {
		select {
		case responses <- response:
		case <-ctx.Done():
		}
		return ctx.Err()
	}
	for c.AttemptTimeout = api.CaptureSilence / 2; ; _ = deliver(nil) {
		// The stream has no deadline, so first find a node that answers.
		if _, err = c.status(); err != nil || ctx.Err() != nil {
			break
		}
		if err = api.Relay(ctx, c.Capture, subscriber, deliver); !wasCutOff(err) || ctx.Err() != nil {
			break
		}
	}
	if ctx.Err() == nil { // or else the capture was meant to end
		return err
	}
	return nil
}

func wasCutOff(err error) bool {
	return status.Code(err) == codes.Unavailable || status.Code(err) == codes.Canceled || errors.Is(err, io.EOF)
}
