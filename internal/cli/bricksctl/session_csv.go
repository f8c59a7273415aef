package bricksctl

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/cli/sessioncsv"
)

// sessionImportCommand returns `session import`, which adds the sessions of a CSV file.
func (a *app) sessionImportCommand() *cobra.Command {
	var dryRun bool
	const use, short = "import FILE|-", "Add the sessions of a CSV file; after a failure, delete those already added"
	command := a.clusterCommand(use, short, cobra.ExactArgs(1), func(c *invocation) error {
		var file *sessioncsv.File
		if err := c.readInput(func(r io.Reader) (err error) {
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
		return c.printSessions(sessions)
	})
	command.Flags().BoolVar(&dryRun, "dry-run", false, "only parse the file and print its sessions; needs no cluster")
	return command
}

// importRows adds all the rows' sessions or none. The API has no transaction of that size, so after a
// failure it deletes the sessions that it has added.
func (c *invocation) importRows(rows []sessioncsv.Row) error {
	if _, err := c.getStatus(); err != nil {
		return err
	}
	var added []string
	var outcomeUnknown bool
	bar := cli.Progress("importing", len(rows))
	err := c.Bulk(
		c.ctx,
		len(rows),
		func(i int) *api.Write { return client.Add(rows[i].Session) },
		func(i int, result *api.WriteResult) error {
			if result.Code != 0 {
				outcomeUnknown = outcomeUnknown || codes.Code(result.Code) == codes.Unavailable
				return fmt.Errorf("line %d: %s", rows[i].Line, result.Error)
			}
			added = append(added, result.Session.Id)
			return bar.Add(1)
		},
	)
	_ = bar.Finish()
	if err == nil {
		return c.printDone(map[string]any{"imported": len(added)}, "imported %d sessions", len(added))
	}
	// The sessions that were added are deleted again, even after a signal.
	undoErr := c.Bulk(context.WithoutCancel(c.ctx), len(added), func(i int) *api.Write { return client.Delete(added[i]) },
		func(_ int, result *api.WriteResult) error { return client.Err(result) })
	if undoErr != nil || outcomeUnknown {
		return errors.Join(err, undoErr, errors.New("some rows may have been imported; `bricksctl session list` shows which"))
	}
	return fmt.Errorf("%w; nothing was imported", err)
}

// exportSessions runs `session export`, which writes every API session in a form that `session import` reads.
func exportSessions(c *invocation) error {
	sessions, err := c.listSessions("")
	if err != nil {
		return err
	}
	all := len(sessions)
	sessions = slices.DeleteFunc(sessions, func(s *api.Session) bool { return s.Pfcp != nil })
	c.notePFCPLeftOut(all - len(sessions))
	for _, s := range sessions {
		// Export the node that the session was placed on. Otherwise an import would put it on a standby that has taken over.
		s.Node = s.Home
	}
	if c.JSON {
		return c.printSessions(sessions)
	}
	return sessioncsv.Write(c.command.OutOrStdout(), sessions)
}

// notePFCPLeftOut tells the user how many PFCP sessions an export or a backup has left out, if any.
func (c *invocation) notePFCPLeftOut(sessions int) {
	if sessions > 0 {
		fmt.Fprintf(c.command.ErrOrStderr(), "note: %d PFCP sessions are left out: only their SMF can restore them\n", sessions)
	}
}
