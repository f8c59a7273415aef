package bricksctl

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/cli/backup"
	"github.com/bricks/bricks/internal/cli/client"
)

// maxReportedFailures is how many refused sessions a restore names in its error.
const maxReportedFailures = 20

// backupCommand returns `bricksctl backup`, which saves the settings, the services and the API sessions.
// PFCP sessions are left out, because only their SMF can restore them.
func (a *app) backupCommand() *cobra.Command {
	const use, short = "backup FILE|-", "Save the API sessions, services and settings to a file; PFCP sessions are left out"
	return a.clusterCommand(use, short, cobra.ExactArgs(1), func(c *invocation) error {
		current, err := c.getStatus()
		if err != nil {
			return err
		}
		var leftOut int
		defer func() { c.notePFCPLeftOut(leftOut) }()
		apiSessions := func(visit func(*api.Session) error) error {
			return c.EachSession(c.ctx, "", func(s *api.Session) error {
				if s.Pfcp != nil {
					leftOut++
					return nil
				}
				return visit(s)
			})
		}
		if c.args[0] == "-" {
			_, err := backup.Write(c.command.OutOrStdout(), current, apiSessions)
			return err
		}
		count, err := backup.WriteFile(c.args[0], current, apiSessions)
		if err != nil {
			return err
		}
		return c.printDone(map[string]any{"sessions": count, "file": c.args[0]}, "saved %d sessions to %s", count, cli.Sanitize(c.args[0]))
	})
}

// restoreCommand returns `bricksctl restore`.
func (a *app) restoreCommand() *cobra.Command {
	const short = "Add a backup's services and sessions to the cluster, keeping IDs and TEIDs; settings are not restored"
	return a.clusterCommand("restore FILE|-", short, cobra.ExactArgs(1), restoreBackup)
}

// restoreBackup adds a backup's services and sessions to the cluster. It changes no settings, but notes those that differ.
func restoreBackup(c *invocation) error {
	var header backup.Header
	var sessions []*api.Session
	if err := c.readInput(func(r io.Reader) (err error) {
		header, sessions, err = backup.Read(r)
		return err
	}); err != nil {
		return err
	}
	current, err := c.getStatus()
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(header.Settings)) {
		if was, is := header.Settings[name], current.Settings[name]; was != is {
			fmt.Fprintf(c.command.ErrOrStderr(), "note: %s was %q, and is %q in this cluster\n", cli.Sanitize(name), was, is)
		}
	}
	refusals, err := c.restoreServices(header.Services)
	if err != nil {
		return err
	}
	return errors.Join(append(refusals, c.restoreSessions(sessions, current))...)
}

// restoreServices sets each service. A service that the cluster refuses is listed in refusals, and the restore
// can go on. Any other failure is returned as err, since the sessions would fail in the same way.
func (c *invocation) restoreServices(services []backup.Service) (refusals []error, err error) {
	for _, s := range services {
		_, err := callAPI(c, c.SetService, &api.SetServiceRequest{Service: s.Service})
		switch answer := status.Convert(err); answer.Code() {
		case codes.OK:
		case codes.InvalidArgument, codes.FailedPrecondition:
			refusals = append(refusals, fmt.Errorf("service %s: %s", cli.Sanitize(s.GetAddress()), answer.Message()))
		default:
			return nil, fmt.Errorf("service %s: %w", cli.Sanitize(s.GetAddress()), err)
		}
	}
	return refusals, nil
}

// adaptPlacement changes a saved session to keep as much of its placement as the cluster allows, and returns it. In a
// backup, Home is the node that the session was placed on, and Node is the one that was handling it, which may have
// been a standby. A request to add a session takes the wanted node from Node, so Home is copied there.
//
// The session keeps its region if a node serves there. It keeps its home only if it is pinned (exempt from
// rebalancing), and that node is serving in the session's region. A session that keeps neither is unpinned.
func adaptPlacement(s *api.Session, cluster *api.Status) *api.Session {
	takesSessions := func(n *api.NodeStatus) bool { return n.GetState() == api.StateServing }
	if !slices.ContainsFunc(cluster.Nodes, func(n *api.NodeStatus) bool { return takesSessions(n) && n.Region == s.Region }) {
		s.Region = ""
	}
	s.Node = s.Home
	if node := cluster.Node(s.Node); !s.GetPinned() || !takesSessions(node) || s.Region != "" && node.Region != s.Region {
		s.Node = ""
	}
	s.Pinned = new(s.GetPinned() && (s.Node != "" || s.Region != ""))
	return s
}

// restoreSessions adds the sessions to the cluster. It skips those that are there already, so a restore can be run again.
func (c *invocation) restoreSessions(sessions []*api.Session, cluster *api.Status) error {
	var restored, present int
	var failures []error
	bar := cli.Progress("restoring", len(sessions))
	err := c.Bulk(
		c.ctx,
		len(sessions),
		func(i int) *api.Write { return client.Add(adaptPlacement(sessions[i], cluster)) },
		func(i int, result *api.WriteResult) error {
			switch id := sessions[i].Id; {
			case result.Code == 0:
				restored++
			case codes.Code(result.Code) == codes.AlreadyExists && strings.Contains(result.Error, id):
				// The error names the session's own ID. Another ID would mean that a different session has its address or TEID.
				present++
			case codes.Code(result.Code) == codes.Unavailable:
				return client.Err(result)
			case len(failures) < maxReportedFailures:
				failures = append(failures, fmt.Errorf("session %s: %s", id, result.Error))
			}
			return bar.Add(1)
		},
	)
	_ = bar.Finish()
	if err = errors.Join(append(failures, err)...); err != nil {
		return errors.Join(
			err,
			fmt.Errorf("%d of %d sessions are in the cluster; it is safe to restore again", restored+present, len(sessions)),
		)
	}
	return c.printDone(
		map[string]any{"restored": restored, "present": present},
		"restored %d sessions; %d were there already",
		restored,
		present,
	)
}
