// Package cli holds what the commands bricksctl, bricks-node and epcsim have in common.
//
// A command's main function builds a tree of cobra commands, with [Group] for those that only hold subcommands,
// and passes it to [Main], which handles signals, prints errors and exits. [Format] implements the -o flag, which
// chooses between tables for people and JSON for programs.
//
// The packages below this one are bricksctl itself, its client of the API, and its two file formats.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/status"
)

// Version is the version that the commands report. The Makefile sets it at link time.
var Version = "devel"

// Exit is an error that only sets the exit status. A command returns it when it has already printed the reason.
type Exit int

func (e Exit) Error() string { return fmt.Sprint("exit status ", int(e)) }

// Main runs the root command and exits. The first SIGINT or SIGTERM cancels the command's context,
// and a second signal kills the process.
func Main(root *cobra.Command) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	os.Exit(Run(ctx, root))
}

// Run runs the root command, prints any error to standard error, and returns the exit status.
func Run(ctx context.Context, root *cobra.Command) int {
	root.Version, root.SilenceUsage, root.SilenceErrors = Version, true, true
	err := root.ExecuteContext(ctx)
	if exit, ok := errors.AsType[Exit](err); ok || err == nil {
		return int(exit)
	}
	for line := range strings.Lines(errorText(err)) {
		fmt.Fprintf(root.ErrOrStderr(), "%s: %s\n", root.Name(), Sanitize(strings.TrimSuffix(line, "\n")))
	}
	return 1
}

// errorText returns an error's text without the "rpc error: code = ... desc =" that gRPC puts before a message.
func errorText(err error) string {
	var rpc interface {
		error
		GRPCStatus() *status.Status
	}
	if errors.As(err, &rpc) {
		return strings.ReplaceAll(err.Error(), rpc.Error(), rpc.GRPCStatus().Message())
	}
	return err.Error()
}

// Group returns a command that only holds subcommands. Alone it prints its help, and an unknown subcommand is an error.
func Group(use, short string, commands ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(c *cobra.Command, _ []string) error { return c.Help() }}
	group.AddCommand(commands...)
	return group
}

// ParseSettings parses arguments of the form KEY=VALUE.
func ParseSettings(arguments []string) (map[string]string, error) {
	settings := map[string]string{}
	for _, argument := range arguments {
		name, value, found := strings.Cut(argument, "=")
		if !found {
			return nil, fmt.Errorf("%q is not KEY=VALUE", argument)
		}
		settings[name] = value
	}
	return settings, nil
}
