package bricksctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/cli/client"
)

// invocation is one run of a subcommand that talks to the cluster. It embeds the global flags and the API's client.
type invocation struct {
	*app
	*client.Client
	command *cobra.Command
	args    []string        // the positional arguments
	ctx     context.Context // ends on SIGINT or SIGTERM
}

// clusterCommand returns a subcommand that makes a client for the cluster, and then calls run.
// use, short and args are as in [cobra.Command].
func (a *app) clusterCommand(use, short string, args cobra.PositionalArgs, run func(*invocation) error) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, Args: args, RunE: func(command *cobra.Command, args []string) error {
		cluster, err := a.connect()
		if err != nil {
			return err
		}
		defer cluster.Close()
		return run(&invocation{app: a, Client: cluster, command: command, args: args, ctx: command.Context()})
	}}
}

// callAPI calls a unary method of the API, and gives up after --timeout.
func callAPI[Request, Response any](
	c *invocation,
	method func(context.Context, Request, ...grpc.CallOption) (Response, error),
	request Request,
) (Response, error) {
	ctx, cancel := context.WithTimeout(c.ctx, c.timeout)
	defer cancel()
	return method(ctx, request)
}

// getStatus fetches the cluster's status. It also serves to find a node that answers, before a call that has no deadline.
func (c *invocation) getStatus() (*api.Status, error) {
	return callAPI(c, c.GetStatus, &api.GetStatusRequest{})
}

// argumentIsAddress reports whether the first argument is a UE's IP address, and not a session's ID.
func (c *invocation) argumentIsAddress() bool { return strings.ContainsAny(c.args[0], ".:") }

// readInput passes read the file that the first argument names, or standard input for "-".
// It puts the file's name before each line of read's error.
func (c *invocation) readInput(read func(io.Reader) error) error {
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

// print prints the subcommand's result: value with -o json, and otherwise what writeText writes, with its columns aligned.
func (c *invocation) print(value any, writeText func(io.Writer)) error {
	return c.Print(c.command, value, writeText)
}

// printDone is print for a result whose text is one formatted line.
func (c *invocation) printDone(value map[string]any, format string, args ...any) error {
	return c.print(value, func(w io.Writer) { fmt.Fprintf(w, format+"\n", args...) })
}

// writeRow writes one row of a table, with tabs between the cells and a dash for an empty cell.
// It escapes control characters.
func writeRow(w io.Writer, cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = cmp.Or(cli.Sanitize(strings.ReplaceAll(fmt.Sprint(cell), "\t", " ")), "-")
	}
	fmt.Fprintln(w, strings.Join(texts, "\t"))
}
