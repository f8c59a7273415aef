package epcsim

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/internal/testbed/drill"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
)

// drillFlags holds the flags that `epcsim drill` and `epcsim demo` share. A drill causes a fault, such as killing a
// node, while the simulator sends traffic and checks that each packet arrives intact and in the right tunnel.
type drillFlags struct {
	*app
	testbed  *testbedFlags
	options  drill.Options
	htmlFile string // the file for an HTML report, or empty
}

// newDrillFlags adds the shared flags to a command.
func (a *app) newDrillFlags(command *cobra.Command) *drillFlags {
	d := &drillFlags{app: a, testbed: newTestbedFlags(command)}
	d.options.Traffic = sim.Options{Sessions: 1000, Rate: 10_000, Size: "64", Churn: 100, Family: "mixed"}
	addTrafficFlags(command, &d.options.Traffic)
	command.Flags().StringVar(&d.options.Victim, "node", "",
		"the node that the fault hits, unless the drill chooses its own (default: n2)")
	command.Flags().DurationVar(&d.options.MaxOutage, "max-outage", 0,
		"fail if traffic is interrupted for longer than this (default: no limit)")
	command.Flags().StringVar(&d.htmlFile, "html", "", "also write the report, with its timeline, to this HTML `file`")
	return d
}

// run carries out the named drill and prints its report. It returns an error if the cluster failed the drill.
func (d *drillFlags) run(c *cobra.Command, name string) error {
	chosen, err := drill.Find(name)
	if err = cmp.Or(err, d.options.Traffic.Check()); err != nil {
		return err
	}
	d.options.KeepSessions = d.testbed.temporary() // deleting them is needless, since the whole cluster is about to go
	if !d.JSON {
		d.options.OnEvent = func(event drill.Event) { fmt.Fprintln(c.OutOrStdout(), event) }
	}
	return d.testbed.with(c, func(cluster lab.Testbed) error {
		if !d.JSON {
			sessions := d.options.Traffic.Sessions
			fmt.Fprintf(c.OutOrStdout(), "%s.\nCreating %d sessions, and sending checked traffic both ways.\n", chosen.Summary, sessions)
		}
		report, err := chosen.Run(c.Context(), cluster, d.options)
		if err != nil {
			return err
		}
		err = d.Print(c, report, report.WriteText)
		if d.htmlFile != "" {
			var page bytes.Buffer
			renderErr := report.WriteHTML(&page)
			writeErr := os.WriteFile(d.htmlFile, page.Bytes(), 0o666)
			err = errors.Join(err, renderErr, writeErr)
		}
		if !report.Passed {
			err = errors.Join(err, fmt.Errorf("the drill failed: %s", report.Failures[0]))
		}
		return err
	})
}

// drillCommand returns the command `epcsim drill`.
func (a *app) drillCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "drill NAME | --list",
		Short: "Cause a fault in a cluster while traffic flows and sessions change, and report the loss",
		Args:  cobra.MaximumNArgs(1),
	}
	flags := a.newDrillFlags(command)
	list := command.Flags().Bool("list", false, "list the drills")
	command.RunE = func(c *cobra.Command, args []string) error {
		switch {
		case *list:
			return a.Print(c, drill.All, func(w io.Writer) {
				for _, d := range drill.All {
					fmt.Fprintf(w, "%s\t%s\n", d.Name, d.Summary)
				}
			})
		case len(args) == 0:
			return errors.New("name a drill; --list shows them")
		default:
			return flags.run(c, args[0])
		}
	}
	return command
}

// demoCommand returns the command `epcsim demo`.
func (a *app) demoCommand() *cobra.Command {
	command := &cobra.Command{Use: "demo", Short: "Start four nodes, send traffic, kill a node, and say what happened", Args: cobra.NoArgs}
	flags := a.newDrillFlags(command)
	command.RunE = func(c *cobra.Command, _ []string) error {
		// Shorten the wait before the cluster makes new copies of the dead node's sessions, to keep the demo brief.
		// This setting goes first, so that the user's --set overrides it.
		flags.testbed.settings = append([]string{"repair_after=2s"}, flags.testbed.settings...)
		return flags.run(c, "kill")
	}
	return command
}
