package bricksctl

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
)

// verifyCommand returns `bricksctl verify`, which has the cluster compare the stored sessions (the RIB) with
// the forwarding tables that every node derives from them. It fails if they differ.
func (a *app) verifyCommand() *cobra.Command {
	return a.clusterCommand("verify", "Check that the nodes' tables match the stored sessions", cobra.NoArgs, func(c *invocation) error {
		current, err := c.getStatus()
		if err != nil {
			return err
		}
		const timePerSession = 100 * time.Microsecond // a large cluster needs longer than --timeout
		c.timeout += time.Duration(current.Sessions) * timePerSession
		response, err := callAPI(c, c.Verify, &api.VerifyRequest{})
		if err != nil {
			return err
		}
		err = c.print(jsonMessage{response}, func(w io.Writer) {
			for _, difference := range response.Differences {
				fmt.Fprintln(w, cli.Sanitize(difference))
			}
			fmt.Fprintf(w, "%d sessions, %d differences\n", response.Sessions, len(response.Differences))
		})
		if err == nil && len(response.Differences) > 0 {
			err = cli.Exit(1)
		}
		return err
	})
}

// smfCommand returns `bricksctl smf` and its subcommand forget.
func (a *app) smfCommand() *cobra.Command {
	const use, short = "forget NODE-ID", "End the PFCP association of an SMF that is gone, and delete its sessions"
	forget := a.clusterCommand(use, short, cobra.ExactArgs(1), func(c *invocation) error {
		if _, err := callAPI(c, c.EndAssociation, &api.EndAssociationRequest{NodeId: c.args[0]}); err != nil {
			return err
		}
		return c.printDone(map[string]any{"forgot": c.args[0]}, "forgot %s; its sessions are being deleted", cli.Sanitize(c.args[0]))
	})
	return cli.Group("smf", "Manage the PFCP associations with SMFs; 'bricksctl status' lists them", forget)
}

// settingsCommand returns `bricksctl settings` and its subcommand set. Both print the settings that are in force.
func (a *app) settingsCommand() *cobra.Command {
	show := func(c *invocation) error {
		current, err := c.getStatus()
		if err != nil {
			return err
		}
		return c.print(current.Settings, func(w io.Writer) {
			for _, name := range slices.Sorted(maps.Keys(current.Settings)) {
				writeRow(w, name, current.Settings[name])
			}
		})
	}
	set := func(c *invocation) error {
		changes, err := cli.ParseSettings(c.args)
		if err == nil {
			_, err = callAPI(c, c.ChangeSettings, &api.ChangeSettingsRequest{Settings: changes})
		}
		if err != nil {
			return err
		}
		return show(c)
	}
	command := a.clusterCommand("settings", "Show or change the cluster's settings", cobra.NoArgs, show)
	command.AddCommand(a.clusterCommand("set KEY=VALUE...", "Change settings on every node", cobra.MinimumNArgs(1), set))
	return command
}
