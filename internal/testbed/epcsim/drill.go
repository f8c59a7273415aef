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

// drillFlags are shared by drill and demo.
type drillFlags struct {
	*app
	testbed *testbedFlags
	options drill.Options
	page    string
}

func (a *app) newDrillFlags(command *cobra.Command) *drillFlags {
	d := &drillFlags{app: a, testbed: newTestbedFlags(command)}
	d.options.Traffic = sim.Options{Sessions: 1000, Rate: 10_000, Size: "64", Churn: 100, Family: "mixed"}
	trafficFlags(command, &d.options.Traffic)
	command.Flags().StringVar(&d.options.Victim, "node", "", "the node that suffers (default: n2)")
	command.Flags().DurationVar(&d.options.MaxOutage, "max-outage", 0, "fail if the outage is longer")
	command.Flags().StringVar(&d.page, "html", "", "also write the report, with its timeline, to this `file`")
	return d
}

func (d *drillFlags) run(c *cobra.Command, name string) error {
	chosen, err := drill.Find(name)
	if err = cmp.Or(err, d.options.Traffic.Check()); err != nil {
		return err
	}
	d.options.KeepSessions = d.testbed.temporary()
	if !d.JSON {
		d.options.Tell = func(event drill.Event) { fmt.Fprintln(c.OutOrStdout(), event) }
	}
	return d.testbed.with(c, func(cluster lab.Testbed) error {
		if t := d.options.Traffic; !d.JSON {
			fmt.Fprintf(c.OutOrStdout(), "%s.\nCreating %d sessions, and sending checked traffic both ways.\n", chosen.Summary, t.Sessions)
		}
		report, err := chosen.Run(c.Context(), cluster, d.options)
		if err != nil {
			return err
		}
		err = d.Print(c, report, report.WriteText)
		if d.page != "" {
			var page bytes.Buffer
			err = errors.Join(err, report.WriteHTML(&page), os.WriteFile(d.page, page.Bytes(), 0o666))
		}
		if !report.Passed {
			err = errors.Join(err, fmt.Errorf("the drill failed: %s", report.Failures[0]))
		}
		return err
	})
}

func (a *app) drillCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "drill NAME | --list",
		Short: "Put a cluster through a fault, under checked traffic and churn",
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

func (a *app) demoCommand() *cobra.Command {
	command := &cobra.Command{Use: "demo", Short: "Start four nodes, send traffic, kill a node, and say what happened", Args: cobra.NoArgs}
	flags := a.newDrillFlags(command)
	command.RunE = func(c *cobra.Command, _ []string) error {
		flags.testbed.settings = append([]string{"repair_after=2s"}, flags.testbed.settings...)
		return flags.run(c, "kill")
	}
	return command
}
