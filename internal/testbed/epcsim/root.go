// Package epcsim implements the epcsim command, which simulates the rest of a mobile network
// (base stations, UEs, servers and an SMF) around a cluster.
//
// The package only parses flags and prints results. Package lab does the work of `epcsim lab`,
// sim that of `run` and `replay`, drill that of `drill` and `demo`, and bench most of `bench`.
//
// A command that needs a cluster gets a [lab.Testbed] from testbedFlags.with. That is the lab given
// by --name, or else a temporary cluster: in network namespaces if the user may make them, and
// otherwise within this process. A program must call [lab.EnterSandbox] before it runs [Command].
package epcsim

import (
	"github.com/spf13/cobra"

	"github.com/bricks/bricks/internal/cli"
)

// app holds the global flags.
type app struct{ cli.Format }

// Command returns epcsim's root command.
func Command() *cobra.Command {
	a := &app{}
	root := cli.Group("epcsim", "Simulate a mobile network around a Bricks cluster, to test its forwarding, failover and speed",
		a.labCommand(), a.runCommand(), a.replayCommand(), a.drillCommand(), a.demoCommand(), a.benchCommand())
	a.AddTo(root)
	return root
}
