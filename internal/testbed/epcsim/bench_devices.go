package epcsim

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/internal/testbed/bench"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// devices returns `epcsim bench devices`, which builds a lab of one node for itself.
func (b *benchCommands) devices() *cobra.Command {
	command := &cobra.Command{
		Use:   "devices",
		Short: "Compare one node's packet rate with dpdk-testpmd's, on each kind of virtual device",
		Args:  cobra.NoArgs,
	}
	options := bench.DeviceOptions{Note: func(note string) { fmt.Fprintln(command.ErrOrStderr(), "note:", note) }}
	command.Flags().IntVar(&options.Sessions, "sessions", 1_000_000, "number of sessions, over which the packets are spread uniformly")
	command.Flags().StringSliceVar(&options.Devices, "devices", bench.DeviceNames(), "the combinations of driver and device to measure")
	command.Flags().DurationVar(&options.Duration, "duration", time.Second,
		"how long to measure the node, and dpdk-testpmd, in each round")
	command.RunE = func(c *cobra.Command, _ []string) error {
		if options.Sessions < 1 || options.Sessions > maxBenchSessions {
			return fmt.Errorf("--sessions must be from 1 to %d", maxBenchSessions)
		}
		if err := options.Check(); err != nil {
			return err
		}
		if !lab.Permitted() {
			return runSandboxed(c.Context())
		}
		return b.report(c, len(options.Devices), func(step func()) ([]bench.Figure, error) {
			l, err := lab.Up(c.Context(), lab.Options{Name: fmt.Sprint("sim", os.Getpid()), Nodes: 1})
			if err != nil {
				return nil, err
			}
			options.Rounds = b.rounds
			figures, err := bench.Devices(c.Context(), l, options, step)
			return figures, errors.Join(err, l.Down())
		})
	}
	return command
}
