// Package command is the command line of bricks-node. Without a subcommand it runs a node. The subcommand
// config prints the configuration, check tests it against the machine, and salvage recovers sessions from disk.
package command

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v3"
	"golang.org/x/term"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/node"
	"github.com/bricks/bricks/internal/node/config"
	"github.com/bricks/bricks/internal/node/preflight"
)

// New returns the root command.
func New() *cobra.Command {
	root := &cobra.Command{Use: "bricks-node", Short: "Run one node of a Bricks cluster", Args: cobra.NoArgs}
	path := root.PersistentFlags().StringP("config", "c", "/etc/bricks/node.yaml", "the node's configuration `file`")
	root.RunE = func(c *cobra.Command, _ []string) error { return run(c.Context(), *path) }
	root.AddCommand(configCommand(path), salvageCommand(), preflight.Command(path))
	return root
}

// configCommand returns `bricks-node config`. path points to the value of --config.
func configCommand(path *string) *cobra.Command {
	return &cobra.Command{
		Use: "config", Short: "Validate the configuration file, and print it as the node reads it", Args: cobra.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			conf, err := config.Load(*path)
			if err != nil {
				return err
			}
			return yaml.NewEncoder(c.OutOrStdout()).Encode(conf)
		},
	}
}

// salvageCommand returns `bricks-node salvage`.
func salvageCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "salvage BACKUP DATA_DIR...",
		Short: "Recover API sessions from stopped nodes' data into a backup, after a quorum is lost for good",
		Args:  cobra.MinimumNArgs(2),
		RunE: func(c *cobra.Command, args []string) error {
			sessions, err := node.Salvage(args[0], args[1:], func(err error) { fmt.Fprintln(c.ErrOrStderr(), "skipped:", err) })
			if sessions > 0 || err == nil {
				fmt.Fprintf(c.OutOrStdout(), "wrote %d sessions to %s\n", sessions, args[0])
			}
			return err
		},
	}
}

// run runs the node that the file at path configures. The context signalled ends when the process is told to stop. The
// node then hands its work over to its peers before it stops.
func run(signalled context.Context, path string) error {
	conf, err := config.Load(path)
	if err != nil {
		return err
	}
	log := newLogger(conf)
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	node.TuneProcess(ctx, conf)
	host, err := node.OpenHost(conf, log)
	if err != nil {
		return err
	}
	n, err := node.New(conf, host)
	if err != nil {
		return err
	}
	log.Info().Str("version", cli.Version).Str("driver", conf.Driver).Str("api", conf.Listen.API).Msg("starting")
	go n.NotifySystemd(ctx)

	context.AfterFunc(signalled, func() {
		log.Info().Msg("handing over")
		n.HandOver(ctx)
		stop()
	})
	err = n.Run(ctx)
	if errors.Is(err, node.ErrRemoved) { // not a failure, or systemd would restart the node
		log.Warn().Msg(err.Error())
	} else if err != nil {
		return err
	}
	log.Info().Msg("stopped")
	return nil
}

// newLogger returns a logger that writes to standard error: text on a terminal, and JSON otherwise.
func newLogger(conf *config.Node) zerolog.Logger {
	zerolog.TimeFieldFormat = time.RFC3339Nano
	level, _ := zerolog.ParseLevel(conf.LogLevel) // config.Load has checked it
	log := zerolog.New(os.Stderr)
	if term.IsTerminal(int(os.Stderr.Fd())) {
		log = zerolog.New(zerolog.ConsoleWriter{Out: os.Stderr, TimeFormat: time.TimeOnly})
	}
	return log.Level(level).With().Timestamp().Str("node", conf.Name).Logger()
}
