// Package cli is what the three commands have in common.
package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"
	"google.golang.org/grpc/status"
)

// Version is set by the Makefile.
var Version = "devel"

// Exit is an exit status whose reason has been printed already.
type Exit int

func (e Exit) Error() string { return fmt.Sprint("exit status ", int(e)) }

// Main runs root and exits. The first SIGINT or SIGTERM ends its context, and a
// second one the process.
func Main(root *cobra.Command) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	os.Exit(Run(ctx, root))
}

// Run runs root, prints its error, and returns the exit status.
func Run(ctx context.Context, root *cobra.Command) int {
	root.Version, root.SilenceUsage, root.SilenceErrors = Version, true, true
	err := root.ExecuteContext(ctx)
	if exit, is := errors.AsType[Exit](err); is || err == nil {
		return int(exit)
	}
	for line := range strings.Lines(Message(err)) {
		fmt.Fprintf(root.ErrOrStderr(), "%s: %s\n", root.Name(), Text(strings.TrimSuffix(line, "\n")))
	}
	return 1
}

// Message is an error's text without gRPC's wrapping.
func Message(err error) string {
	var rpc interface {
		error
		GRPCStatus() *status.Status
	}
	if errors.As(err, &rpc) {
		return strings.ReplaceAll(err.Error(), rpc.Error(), rpc.GRPCStatus().Message())
	}
	return err.Error()
}

// Text keeps a user's text from acting on a terminal.
func Text(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return r != '\t' && !unicode.IsGraphic(r) }) {
		return strconv.QuoteToGraphic(text)
	}
	return text
}

// Group returns a command that only holds others, and refuses unknown ones.
func Group(use, short string, commands ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(c *cobra.Command, _ []string) error { return c.Help() }}
	group.AddCommand(commands...)
	return group
}

// Format is the value of -o.
type Format struct{ JSON bool }

// AddTo gives root and its commands the flag.
func (f *Format) AddTo(root *cobra.Command) {
	root.PersistentFlags().VarP(f, "output", "o", "text or json")
}

// Type implements pflag.Value.
func (f *Format) Type() string { return "format" }

func (f *Format) String() string {
	if f.JSON {
		return "json"
	}
	return "text"
}

// Set implements pflag.Value.
func (f *Format) Set(text string) error {
	if f.JSON = text == "json"; !f.JSON && text != "text" {
		return errors.New("choose text or json")
	}
	return nil
}

// Print writes value as JSON, or has text write it as tab-aligned text.
func (f *Format) Print(c *cobra.Command, value any, text func(io.Writer)) error {
	if f.JSON {
		encoder := json.NewEncoder(c.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(value)
	}
	table := tabwriter.NewWriter(c.OutOrStdout(), 0, 0, 2, ' ', 0)
	text(table)
	return table.Flush()
}

// Progress returns a bar that shows only if standard error is a terminal.
func Progress(description string, total int) *progressbar.ProgressBar {
	return progressbar.NewOptions(max(total, 1),
		progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetVisibility(term.IsTerminal(int(os.Stderr.Fd()))),
		progressbar.OptionSetDescription(description), progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
}

// Settings reads KEY=VALUE arguments.
func Settings(arguments []string) (map[string]string, error) {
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
