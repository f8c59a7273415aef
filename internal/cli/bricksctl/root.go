// Package bricksctl is the bricksctl command.
package bricksctl

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/pki"
)

// app holds the global flags.
type app struct {
	cli.Format
	servers   string
	timeout   time.Duration
	tls       string
	plaintext bool
	dial      client.Dial
}

// Command returns bricksctl. A dial that is not nil takes the place of TCP and TLS.
func Command(dial client.Dial) *cobra.Command {
	a := &app{dial: dial}
	root := cli.Group(
		"bricksctl",
		"Operate a Bricks cluster",
		a.statusCommand(),
		a.sessionCommand(),
		a.serviceCommand(),
		a.traceCommand(),
		a.captureCommand(),
		a.nodeCommand(),
		a.smfCommand(),
		a.settingsCommand(),
		a.verifyCommand(),
		a.backupCommand(),
		a.restoreCommand(),
		a.certCommand(),
	)
	a.AddTo(root)
	root.PersistentFlags().StringVarP(&a.servers, "server", "s", cmp.Or(os.Getenv(client.ServerVariable), "127.0.0.1:7400"),
		"nodes' API `addresses`, separated by commas; also $"+client.ServerVariable)
	root.PersistentFlags().DurationVar(&a.timeout, "timeout", 10*time.Second, "how long to keep trying one call")
	root.PersistentFlags().StringVar(&a.tls, "tls", os.Getenv(client.TLSVariable),
		"the `directory` with your certificate; also $"+client.TLSVariable+", or else ~/.config/bricks/tls or "+pki.NodeDir)
	root.PersistentFlags().BoolVar(&a.plaintext, "plaintext", false, "use no TLS, for a node that has none")
	return root
}

// action is a command that talks to the cluster.
type action func(c *call) error

// call is one run of a command.
type call struct {
	*app
	*client.Client
	command *cobra.Command
	args    []string
	ctx     context.Context // ends on a signal
}

// bounded is the context for one request.
func (c *call) bounded() (context.Context, context.CancelFunc) {
	return context.WithTimeout(c.ctx, c.timeout)
}

func (a *app) command(use, short string, args cobra.PositionalArgs, run action) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, Args: args, RunE: func(command *cobra.Command, args []string) error {
		cluster, err := a.connect()
		if err != nil {
			return err
		}
		defer cluster.Close()
		return run(&call{a, cluster, command, args, command.Context()})
	}}
}

// ask makes one request within --timeout.
func ask[Request, Response any](
	c *call,
	method func(context.Context, Request, ...grpc.CallOption) (Response, error),
	request Request,
) (Response, error) {
	ctx, cancel := c.bounded()
	defer cancel()
	return method(ctx, request)
}

func (c *call) print(value any, text func(io.Writer)) error { return c.Print(c.command, value, text) }

// done reports a change that has nothing to show but that it happened.
func (c *call) done(value map[string]any, format string, args ...any) error {
	return c.print(value, func(w io.Writer) { fmt.Fprintf(w, format+"\n", args...) })
}
