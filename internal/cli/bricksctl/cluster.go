package bricksctl

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
)

func (c *call) status() (*api.Status, error) { return ask(c, c.GetStatus, &api.GetStatusRequest{}) }

func (a *app) statusCommand() *cobra.Command {
	var verbose bool
	command := a.command("status", "Show the cluster; exit 0 only if it is healthy and fully redundant", cobra.NoArgs, func(c *call) error {
		current, err := c.status()
		if err == nil {
			err = c.print(asJSON{current}, func(w io.Writer) { writeStatus(w, current, verbose) })
		}
		if err == nil && !current.Healthy {
			err = fmt.Errorf("the cluster is not healthy: %s", current.Problems[0])
		}
		return err
	})
	command.Flags().BoolVarP(&verbose, "verbose", "v", false, "also show each node's vector instructions, the shards, and drops by reason")
	return command
}

func writeStatus(w io.Writer, s *api.Status, verbose bool) {
	verdict := "degraded"
	if s.Healthy {
		verdict = "healthy"
	} else if s.Redundant {
		verdict = "degraded, but every session has all its copies"
	}
	fmt.Fprintf(w, "cluster %s: %s, %d sessions\n", s.ClusterId, verdict, s.Sessions)
	for _, problem := range s.Problems {
		fmt.Fprintln(w, "  "+cli.Text(problem))
	}
	if p := s.Pfcp; p != nil {
		fmt.Fprintf(w, "PFCP at %s, on %s\n", p.Address, cmp.Or(p.Node, "no node"))
		for _, a := range p.Associations {
			fmt.Fprintf(
				w,
				"  SMF %s from %s%s\n",
				cli.Text(a.NodeId),
				a.Address,
				map[bool]string{false: ", which does not answer heartbeats"}[a.Answers],
			)
		}
		for _, peer := range p.SilentPaths {
			fmt.Fprintf(w, "  tunnel peer %s does not answer echoes\n", peer)
		}
	}
	for _, service := range s.Services {
		fmt.Fprintln(w, summarize(service))
	}
	fmt.Fprintln(w, "\nNODE\tSTATE\tREGION\tSESSIONS\tSTANDBY\tFIB KEYS\tGPT\tGPT BYTES\tPACKETS BY HOPS 0/1/2")
	for _, n := range s.Nodes {
		hops := strings.ReplaceAll(strings.Trim(fmt.Sprint(n.PacketsByHops), "[]"), " ", "/")
		row(w, n.Name, n.State, n.Region, n.Sessions, n.StandbySessions, n.FibEntries, strings.Join(n.GptEngines, "+"), n.GptBytes, hops)
	}
	if !verbose {
		return
	}
	fmt.Fprintln(w, "\nNODE\tSIMD")
	for _, n := range s.Nodes {
		row(w, n.Name, n.Simd)
	}
	fmt.Fprintln(w, "\nSHARD\tLEADER\tREPLICAS\tSESSIONS")
	for _, shard := range s.Shards {
		row(w, shard.Id, shard.Leader, strings.Join(shard.Replicas, " "), shard.Sessions)
	}
	fmt.Fprintln(w, "\nNODE\tDROP REASON\tPACKETS")
	for _, n := range s.Nodes {
		for _, reason := range slices.Sorted(maps.Keys(n.Drops)) {
			row(w, n.Name, reason, n.Drops[reason])
		}
	}
}

func (a *app) verifyCommand() *cobra.Command {
	return a.command("verify", "Compare the stored sessions with every node's tables", cobra.NoArgs, func(c *call) error {
		current, err := c.status()
		if err != nil {
			return err
		}
		const allowance = 100 * time.Microsecond // for each session
		c.timeout += time.Duration(current.Sessions) * allowance
		response, err := ask(c, c.Verify, &api.VerifyRequest{})
		if err != nil {
			return err
		}
		err = c.print(asJSON{response}, func(w io.Writer) {
			for _, difference := range response.Differences {
				fmt.Fprintln(w, cli.Text(difference))
			}
			fmt.Fprintf(w, "%d sessions, %d differences\n", response.Sessions, len(response.Differences))
		})
		if err == nil && len(response.Differences) > 0 {
			err = cli.Exit(1)
		}
		return err
	})
}

func (a *app) smfCommand() *cobra.Command {
	forget := a.command(
		"forget NODE-ID",
		"End the association of an SMF that is gone, and delete its sessions",
		cobra.ExactArgs(1),
		func(c *call) error {
			if _, err := ask(c, c.EndAssociation, &api.EndAssociationRequest{NodeId: c.args[0]}); err != nil {
				return err
			}
			return c.done(map[string]any{"forgot": c.args[0]}, "forgot %s; its sessions are being deleted", cli.Text(c.args[0]))
		},
	)
	return cli.Group("smf", "Manage PFCP associations, which status lists", forget)
}

func (a *app) settingsCommand() *cobra.Command {
	show := func(c *call) error {
		current, err := c.status()
		if err != nil {
			return err
		}
		return c.print(current.Settings, func(w io.Writer) {
			for _, name := range slices.Sorted(maps.Keys(current.Settings)) {
				row(w, name, current.Settings[name])
			}
		})
	}
	command := a.command("settings", "Show or change the cluster's settings", cobra.NoArgs, show)
	command.AddCommand(a.command("set KEY=VALUE...", "Change settings on every node", cobra.MinimumNArgs(1), func(c *call) error {
		changes, err := cli.Settings(c.args)
		if err == nil {
			_, err = ask(c, c.ChangeSettings, &api.ChangeSettingsRequest{Settings: changes})
		}
		if err != nil {
			return err
		}
		return show(c)
	}))
	return command
}

func (a *app) nodeCommand() *cobra.Command {
	return cli.Group(
		"node",
		"Drain, add, remove and replace nodes",
		a.nodeChange("drain NODE", "Move all work off a node, which stays a member", api.ChangeNodeRequest_CHANGE_DRAIN, api.StateDrained),
		a.nodeChange("resume NODE", "Give a drained node its work back", api.ChangeNodeRequest_CHANGE_RESUME, api.StateServing),
		a.nodeChange(
			"add NODE --address IP:PORT",
			"Admit a new node, and give it its share",
			api.ChangeNodeRequest_CHANGE_ADD,
			api.StateServing,
		),
		a.nodeChange("remove NODE", "Move a node's sessions to the others, and forget it", api.ChangeNodeRequest_CHANGE_REMOVE, ""),
		a.nodeChange(
			"replace NODE --address IP:PORT",
			"Let a new machine take a dead node's place",
			api.ChangeNodeRequest_CHANGE_REPLACE,
			api.StateServing,
		),
	)
}

// nodeChange asks for a change, and follows it until the node is in state goal.
func (a *app) nodeChange(use, short string, change api.ChangeNodeRequest_Change, goal string) *cobra.Command {
	request := &api.ChangeNodeRequest{Change: change}
	var wait time.Duration
	command := a.command(use, short, cobra.ExactArgs(1), func(c *call) error {
		request.Name = c.args[0]
		if _, err := ask(c, c.ChangeNode, request); err != nil {
			return err
		}
		if wait == 0 {
			return c.done(map[string]any{"node": request.Name}, "under way; `bricksctl status` shows the progress")
		}
		ctx, cancel := context.WithTimeout(c.ctx, wait)
		defer cancel()
		var shown string
		_, err := c.Await(ctx, func(s *api.Status) bool {
			node := s.Node(request.Name)
			progress := fmt.Sprintf(
				"%s is %s, with %d sessions and %d on standby",
				request.Name,
				node.GetState(),
				node.GetSessions(),
				node.GetStandbySessions(),
			)
			if node != nil && progress != shown {
				fmt.Fprintln(c.command.ErrOrStderr(), progress)
			}
			shown = progress
			return node.GetState() == goal && s.Redundant
		})
		if err != nil {
			return fmt.Errorf("%w; the change goes on, and `bricksctl status` shows it", err)
		}
		state := cmp.Or(goal, "removed")
		return c.done(map[string]any{"node": request.Name, "state": state}, "%s is %s", request.Name, state)
	})
	command.Flags().DurationVar(&wait, "wait", 10*time.Minute, "how long to follow the change; 0 returns at once")
	if strings.Contains(use, "--address") {
		command.Flags().StringVar(&request.Address, "address", "", "the node's peer `address`, as in its members list")
		_ = command.MarkFlagRequired("address") // fails only for an unknown flag
	}
	return command
}
