package epcsim

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
)

// replayCommand returns the command `epcsim replay`.
func (a *app) replayCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "replay CAPTURE",
		Short: "Replay a capture's PFCP requests and user packets through a cluster, using the lab's addresses",
		Args:  cobra.ExactArgs(1),
	}
	testbed := newTestbedFlags(command)
	noPFCP := command.Flags().Bool("no-pfcp", false, "ignore the capture's PFCP, and send each user packet both ways")
	output := command.Flags().String("write", "", "write the PFCP and GTP-U that the cluster sends to this pcap `file`")
	command.RunE = func(c *cobra.Command, args []string) error {
		capture, err := readCapture(args[0], *output)
		if err != nil {
			return err
		}
		show := func(r sim.ReplayResult) error { return a.Print(c, r, func(w io.Writer) { writeReplay(w, r) }) }
		replay := capture.Replay
		if capture.HasSignalling() && !*noPFCP {
			replay = capture.ReplayPFCP
		} else if capture.Empty() {
			if err := show(capture.Summary()); err != nil {
				return err
			}
			return fmt.Errorf("%s holds no user packets to replay", args[0])
		}
		return testbed.with(c, func(cluster lab.Testbed) error {
			return withRecorder(*output, func(recorder *sim.Recorder) error {
				result, err := replay(c.Context(), cluster, recorder)
				if err != nil {
					return err
				}
				if err := show(result); err != nil {
					return err
				}
				return checkReplay(result)
			})
		})
	}
	return command
}

// readCapture reads the capture at path. It refuses a capture that writing to output would overwrite.
func readCapture(path, output string) (*sim.Capture, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	read, _ := file.Stat()
	if written, err := os.Stat(output); err == nil && os.SameFile(read, written) {
		return nil, errors.New("--write would overwrite the capture")
	}
	capture, err := sim.ReadCapture(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return capture, nil
}

// withRecorder gives work a recorder that writes a pcap file at path, or nil if path is empty.
func withRecorder(path string, work func(*sim.Recorder) error) error {
	if path == "" {
		return work(nil)
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	buffered := bufio.NewWriter(file)
	recorder := sim.NewRecorder(buffered)
	workErr := work(recorder)
	recordErr := recorder.Err()
	flushErr := buffered.Flush()
	closeErr := file.Close()
	return errors.Join(workErr, cmp.Or(recordErr, flushErr), closeErr)
}

// writeReplay prints what the capture held, what came of it, and what was skipped.
func writeReplay(w io.Writer, r sim.ReplayResult) {
	fmt.Fprintf(w, "capture\t%d frames, %d user packets, %d sessions\n", r.Frames, r.UserPackets, r.Sessions)
	if p := r.PFCP; p != nil {
		fmt.Fprintf(w, "requests\t%d in %d associations: %d accepted, %d refused\n", p.Requests, p.Associations, p.Accepted, p.Refused)
		fmt.Fprintf(w, "also\t%d probes, %d packets buffered, %d pages, %d End Markers\n", p.Probes, p.Buffered, p.Pages, p.EndMarkers)
		for _, failure := range p.Failures {
			fmt.Fprintf(w, "failed\t%s\n", failure)
		}
	}
	writeTally(w, r.Tally)
	for _, skipped := range r.Skipped {
		fmt.Fprintf(w, "skipped\t%d: %s\n", skipped.Packets, skipped.Reason)
	}
}

// checkReplay returns an error if a PFCP request failed, or a packet was lost or wrong.
func checkReplay(r sim.ReplayResult) error {
	switch {
	case r.PFCP != nil && len(r.PFCP.Failures) > 0:
		return errors.New(r.PFCP.Failures[0])
	case r.PFCP != nil && r.PFCP.Requests > 0 && r.Tally == sim.Tally{}:
		return nil // the captured rules may let no packet through
	default:
		return checkTally(r.Tally, false /* mayLose */)
	}
}
