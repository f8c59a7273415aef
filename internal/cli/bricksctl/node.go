package bricksctl

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
)

// nodeCommand returns `bricksctl node` and its subcommands, which change the cluster's members.
func (a *app) nodeCommand() *cobra.Command {
	return cli.Group(
		"node",
		"Drain, add, remove and replace nodes",
		a.nodeChangeCommand(
			"drain NODE",
			"Hand a node's work to the other nodes; it stays a member of the cluster",
			api.ChangeNodeRequest_CHANGE_DRAIN,
			api.StateDrained,
		),
		a.nodeChangeCommand("resume NODE", "Put a drained node back into service", api.ChangeNodeRequest_CHANGE_RESUME, api.StateServing),
		a.nodeChangeCommand(
			"add NODE --address IP:PORT",
			"Add a new node to the cluster, and give it a share of the work",
			api.ChangeNodeRequest_CHANGE_ADD,
			api.StateServing,
		),
		a.nodeChangeCommand(
			"remove NODE",
			"Move a node's sessions to the other nodes, and remove it from the cluster",
			api.ChangeNodeRequest_CHANGE_REMOVE,
			"",
		),
		a.nodeChangeCommand(
			"replace NODE --address IP:PORT",
			"Let a new machine take a dead node's place",
			api.ChangeNodeRequest_CHANGE_REPLACE,
			api.StateServing,
		),
	)
}

// nodeChangeCommand returns a subcommand that requests a change to a node, and then waits until the node is
// in the state goal. An empty goal means that the node is no longer a member.
func (a *app) nodeChangeCommand(use, short string, change api.ChangeNodeRequest_Change, goal string) *cobra.Command {
	request := &api.ChangeNodeRequest{Change: change}
	var wait time.Duration
	command := a.clusterCommand(use, short, cobra.ExactArgs(1), func(c *invocation) error {
		request.Name = c.args[0]
		if _, err := callAPI(c, c.ChangeNode, request); err != nil {
			return err
		}
		if wait == 0 {
			return c.printDone(map[string]any{"node": request.Name}, "under way; `bricksctl status` shows the progress")
		}
		if err := c.awaitNodeState(request.Name, goal, wait); err != nil {
			return fmt.Errorf("%w; the change goes on, and `bricksctl status` shows it", err)
		}
		state := cmp.Or(goal, "removed")
		return c.printDone(map[string]any{"node": request.Name, "state": state}, "%s is %s", request.Name, state)
	})
	command.Flags().DurationVar(&wait, "wait", 10*time.Minute, "how long to wait for the change to finish; 0 returns at once")
	if strings.Contains(use, "--address") {
		command.Flags().StringVar(&request.Address, "address", "",
			"the `address` (IP:PORT) at which other nodes reach the node, as in its members list")
		_ = command.MarkFlagRequired("address") // fails only for an unknown flag
	}
	return command
}

// awaitNodeState waits until a node is in the state goal and the cluster is fully redundant again.
// It prints the node's progress to standard error whenever that changes.
func (c *invocation) awaitNodeState(name, goal string, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(c.ctx, timeout)
	defer cancel()
	var shown string
	_, err := c.Await(ctx, func(s *api.Status) bool {
		node := s.Node(name)
		progress := fmt.Sprintf("%s is %s, with %d sessions and %d on standby",
			name, node.GetState(), node.GetSessions(), node.GetStandbySessions())
		if node != nil && progress != shown {
			fmt.Fprintln(c.command.ErrOrStderr(), progress)
		}
		shown = progress
		return node.GetState() == goal && s.Redundant
	})
	return err
}
