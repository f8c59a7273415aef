package epcsim

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/internal/base/priority"
	"github.com/bricks/bricks/internal/testbed/bench"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// sessions returns `epcsim bench sessions`, which measures the creation of sessions through the API, their memory, and
// a restart of the whole cluster.
func (b *benchCommands) sessions() *cobra.Command {
	command := &cobra.Command{
		Use:   "sessions",
		Short: "Measure the creation of API sessions, their memory, and a restart of all nodes",
		Args:  cobra.NoArgs,
	}
	testbed := newTestbedFlags(command)
	sessions := command.Flags().Int("sessions", 1_000_000, "number of API sessions to create; they are left in a lab given by --name")
	command.RunE = func(c *cobra.Command, _ []string) error {
		if *sessions < max(b.rounds, 1) || *sessions > maxBenchSessions {
			return fmt.Errorf("--sessions must be from --rounds to %d", maxBenchSessions)
		}
		return b.onTestbed(c, testbed, func(cluster lab.Testbed) error {
			priority.LowerProcess() // so that the nodes, which share the cores with this process, run first
			return b.report(c, 2*b.rounds+1, func(step func()) ([]bench.Figure, error) {
				return bench.Sessions(c.Context(), cluster, *sessions, b.rounds, step)
			})
		})
	}
	return command
}
