package cli

import (
	"encoding/json"
	"errors"
	"io"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"
)

// Format is the value of the -o (--output) flag: text, which is the default, or JSON.
type Format struct{ JSON bool }

// AddTo adds the -o flag to root and all its subcommands.
func (f *Format) AddTo(root *cobra.Command) {
	root.PersistentFlags().VarP(f, "output", "o", "output format: text or json")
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
	f.JSON = text == "json"
	if !f.JSON && text != "text" {
		return errors.New("choose text or json")
	}
	return nil
}

// Print writes a command's result to its standard output. With -o json it encodes value. Otherwise it
// calls writeText, and aligns the tab-separated columns of what that writes.
func (f *Format) Print(command *cobra.Command, value any, writeText func(io.Writer)) error {
	if f.JSON {
		encoder := json.NewEncoder(command.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(value)
	}
	table := tabwriter.NewWriter(command.OutOrStdout(), 0, 0, 2, ' ', 0)
	writeText(table)
	return table.Flush()
}

// Progress returns a progress bar for total steps. The bar shows only if standard error is a terminal.
func Progress(description string, total int) *progressbar.ProgressBar {
	return progressbar.NewOptions(max(total, 1),
		progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetVisibility(term.IsTerminal(int(os.Stderr.Fd()))),
		progressbar.OptionSetDescription(description), progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
}

// Sanitize makes text from a user or a peer safe to print. If the text has control characters other
// than tabs, which could act on a terminal, it is returned quoted and escaped.
func Sanitize(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return r != '\t' && !unicode.IsGraphic(r) }) {
		return strconv.QuoteToGraphic(text)
	}
	return text
}
