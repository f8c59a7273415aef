// Package bricksctl implements bricksctl, the command with which an operator runs a Bricks cluster.
//
// [Command] builds the tree of subcommands, each of which has a file or shares one with its relatives. All but
// cert talk to the cluster. For those, app.clusterCommand connects, and passes the subcommand an
// invocation, which holds the client, the arguments and the global flags.
//
// A subcommand prints its result as a table or, with -o json, as JSON. Notes and progress go to standard
// error. Scripts depend on the JSON, the CSV and the exit status, so these must not change.
package bricksctl

import (
	"cmp"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/pki"
)

// app holds the global flags, which all subcommands share. Its methods build the subcommands.
type app struct {
	cli.Format
	servers   string        // the nodes' API addresses, separated by commas
	timeout   time.Duration // for one API call, with its retries
	tlsDir    string        // the credentials directory
	plaintext bool
	dial      client.Dial // if not nil, it takes the place of TCP and TLS
}

// Command returns the root command. If dial is not nil, it takes the place of TCP and TLS, as in tests.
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
	root.PersistentFlags().DurationVar(&a.timeout, "timeout", 10*time.Second, "time limit for one API call, including its retries")
	root.PersistentFlags().StringVar(&a.tlsDir, "tls", os.Getenv(client.TLSVariable),
		"the `directory` with your certificate; also $"+client.TLSVariable+", or else ~/.config/bricks/tls or "+pki.NodeDir)
	root.PersistentFlags().BoolVar(&a.plaintext, "plaintext", false, "connect without TLS, to nodes whose API has none")
	return root
}
