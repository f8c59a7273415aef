package bricksctl

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/cli/backup"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/cli/sessioncsv"
)

// maxReported is how many failed sessions a restore names.
const maxReported = 20

// readFile hands the file that the argument names to read, and names it in errors.
func (c *call) readFile(read func(io.Reader) error) error {
	name, content := "standard input", c.command.InOrStdin()
	if c.args[0] != "-" {
		file, err := os.Open(c.args[0])
		if err != nil {
			return err
		}
		defer file.Close()
		name, content = c.args[0], file
	}
	if err := read(content); err != nil {
		return errors.New(name + ": " + strings.ReplaceAll(err.Error(), "\n", "\n"+name+": "))
	}
	return nil
}

func (a *app) importCommand() *cobra.Command {
	var dryRun bool
	command := a.command("import FILE|-", "Add the sessions of a CSV file: all of them, or none", cobra.ExactArgs(1), func(c *call) error {
		var file *sessioncsv.File
		if err := c.readFile(func(r io.Reader) (err error) {
			file, err = sessioncsv.Read(r)
			return err
		}); err != nil {
			return err
		}
		for _, name := range file.Ignored {
			fmt.Fprintf(c.command.ErrOrStderr(), "ignoring the column %.64q\n", name)
		}
		if !dryRun {
			return c.importRows(file.Rows)
		}
		sessions := make([]*api.Session, len(file.Rows))
		for i, r := range file.Rows {
			sessions[i] = r.Session
		}
		return c.showSessions(sessions)
	})
	command.Flags().BoolVar(&dryRun, "dry-run", false, "only print the rows as understood; needs no cluster")
	return command
}

func (c *call) importRows(rows []sessioncsv.Row) error {
	if _, err := c.status(); err != nil {
		return err
	}
	var added []string
	var unknown bool
	bar := cli.Progress("importing", len(rows))
	err := c.Bulk(
		c.ctx,
		len(rows),
		func(i int) *api.Write { return client.Add(rows[i].Session) },
		func(i int, result *api.WriteResult) error {
			if result.Code != 0 {
				unknown = unknown || codes.Code(result.Code) == codes.Unavailable
				return fmt.Errorf("line %d: %s", rows[i].Line, result.Error)
			}
			added = append(added, result.Session.Id)
			return bar.Add(1)
		},
	)
	_ = bar.Finish()
	if err == nil {
		return c.done(map[string]any{"imported": len(added)}, "imported %d sessions", len(added))
	}
	undoErr := c.Bulk(context.WithoutCancel(c.ctx), len(added), func(i int) *api.Write { return client.Delete(added[i]) },
		func(_ int, result *api.WriteResult) error { return client.Err(result) })
	if undoErr != nil || unknown {
		return errors.Join(err, undoErr, errors.New("some rows may have been imported; `bricksctl session list` shows which"))
	}
	return fmt.Errorf("%w; nothing was imported", err)
}

func exportSessions(c *call) error {
	sessions, err := c.allSessions("")
	if err != nil {
		return err
	}
	all := len(sessions)
	sessions = slices.DeleteFunc(sessions, func(s *api.Session) bool { return s.Pfcp != nil })
	c.noteLeftOut(all - len(sessions))
	for _, s := range sessions {
		s.Node = s.Home // and not a stand-in, to which an import would tie it
	}
	if c.JSON {
		return c.showSessions(sessions)
	}
	return sessioncsv.Write(c.command.OutOrStdout(), sessions)
}

func (c *call) noteLeftOut(sessions int) {
	if sessions > 0 {
		fmt.Fprintf(c.command.ErrOrStderr(), "note: %d PFCP sessions are left out: only their SMF can restore them\n", sessions)
	}
}

func (a *app) backupCommand() *cobra.Command {
	return a.command("backup FILE|-", "Save every session and service to a checksummed file", cobra.ExactArgs(1), func(c *call) error {
		current, err := c.status()
		if err != nil {
			return err
		}
		var leftOut int
		defer func() { c.noteLeftOut(leftOut) }()
		each := func(visit func(*api.Session) error) error {
			return c.Each(c.ctx, "", func(s *api.Session) error {
				if s.Pfcp != nil {
					leftOut++
					return nil
				}
				return visit(s)
			})
		}
		if c.args[0] == "-" {
			_, err := backup.Write(c.command.OutOrStdout(), current, each)
			return err
		}
		count, err := backup.WriteFile(c.args[0], current, each)
		if err != nil {
			return err
		}
		return c.done(map[string]any{"sessions": count, "file": c.args[0]}, "saved %d sessions to %s", count, cli.Text(c.args[0]))
	})
}

func (a *app) restoreCommand() *cobra.Command {
	return a.command(
		"restore FILE|-",
		"Add a backup's sessions, with their IDs and TEIDs, to a cluster of any size",
		cobra.ExactArgs(1),
		func(c *call) error {
			var header backup.Header
			var sessions []*api.Session
			if err := c.readFile(func(r io.Reader) (err error) {
				header, sessions, err = backup.Read(r)
				return err
			}); err != nil {
				return err
			}
			current, err := c.status()
			if err != nil {
				return err
			}
			for _, name := range slices.Sorted(maps.Keys(header.Settings)) {
				if was, is := header.Settings[name], current.Settings[name]; was != is {
					fmt.Fprintf(c.command.ErrOrStderr(), "note: %s was %q, and is %q in this cluster\n", cli.Text(name), was, is)
				}
			}
			var refusals []error
			for _, s := range header.Services {
				_, err := ask(c, c.SetService, &api.SetServiceRequest{Service: s.Service})
				switch answer := status.Convert(err); answer.Code() {
				case codes.OK:
				case codes.InvalidArgument, codes.FailedPrecondition:
					refusals = append(refusals, fmt.Errorf("service %s: %s", cli.Text(s.GetAddress()), answer.Message()))
				default: // the sessions would fare no better
					return fmt.Errorf("service %s: %w", cli.Text(s.GetAddress()), err)
				}
			}
			return errors.Join(append(refusals, c.restore(sessions, current))...)
		},
	)
}

// rehome keeps as much of a session's placement as the new cluster allows.
func rehome(s *api.Session, cluster *api.Status) *api.Session {
	takesSessions := func(n *api.NodeStatus) bool { return n.GetState() == api.StateServing }
	if !slices.ContainsFunc(cluster.Nodes, func(n *api.NodeStatus) bool { return takesSessions(n) && n.Region == s.Region }) {
		s.Region = ""
	}
	s.Node = s.Home
	if node := cluster.Node(s.Node); !s.GetPinned() || !takesSessions(node) || s.Region != "" && node.Region != s.Region {
		s.Node = ""
	}
	s.Pinned = new(s.GetPinned() && s.Node+s.Region != "")
	return s
}

// restore skips the sessions that are there already, so it can be run again.
func (c *call) restore(sessions []*api.Session, cluster *api.Status) error {
	var restored, present int
	var failures []error
	bar := cli.Progress("restoring", len(sessions))
	err := c.Bulk(
		c.ctx,
		len(sessions),
		func(i int) *api.Write { return client.Add(rehome(sessions[i], cluster)) },
		func(i int, result *api.WriteResult) error {
			switch id := sessions[i].Id; {
			case result.Code == 0:
				restored++
			case codes.Code(result.Code) == codes.AlreadyExists && strings.Contains(result.Error, id):
				present++
			case codes.Code(result.Code) == codes.Unavailable:
				return client.Err(result)
			case len(failures) < maxReported:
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
	return c.done(
		map[string]any{"restored": restored, "present": present},
		"restored %d sessions; %d were there already",
		restored,
		present,
	)
}
