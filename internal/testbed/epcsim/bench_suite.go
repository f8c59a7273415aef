package epcsim

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/testbed/bench"
)

// all returns `epcsim bench all`. Each part of the suite is one benchmark with fixed arguments.
func (b *benchCommands) all() *cobra.Command {
	command := &cobra.Command{Use: "all [PART...]", Short: "Run the benchmark suite, or only the named parts, and write a report"}
	for _, part := range bench.Suite {
		command.ValidArgs = append(command.ValidArgs, part.Name)
	}
	command.Long = command.Short + ".\n\nParts: " + strings.Join(command.ValidArgs, ", ")
	dir := command.Flags().String("out", "bench", "the `directory` for each part's JSON and for report.md")
	quick := command.Flags().Bool("quick", false, "use small tables, which fit in the CPU's caches")
	command.RunE = func(c *cobra.Command, names []string) (failures error) {
		for _, name := range names {
			if !slices.Contains(c.ValidArgs, name) {
				return fmt.Errorf("there is no part %q, only %s", name, strings.Join(c.ValidArgs, ", "))
			}
		}
		if c.Flags().Changed("rounds") || b.profile != "" {
			return errors.New("--rounds and --cpu-profile are for a single benchmark")
		}
		if err := os.MkdirAll(*dir, 0o755); err != nil {
			return err
		}
		for _, part := range bench.Suite {
			arguments := part.Full
			if *quick {
				arguments = part.Quick
			}
			if arguments != "" && (len(names) == 0 || slices.Contains(names, part.Name)) && c.Context().Err() == nil {
				failures = errors.Join(failures, runPart(c, *dir, part.Name, arguments))
			}
		}
		results, err := writeReport(*dir)
		if err == nil {
			err = b.Print(c, results, func(w io.Writer) { fmt.Fprintln(w, "the report is", filepath.Join(*dir, "report.md")) })
		}
		return errors.Join(failures, err)
	}
	return command
}

// runPart runs one part of the suite, and saves its result as NAME.json in dir. It saves
// a failure too, so that the report does not show an earlier run's figures.
func runPart(c *cobra.Command, dir, name, arguments string) error {
	fmt.Fprintln(c.ErrOrStderr(), "epcsim bench", arguments)
	result := bench.RunPart(c.Context(), name, arguments, bench.ThisMachine(cli.Version))
	content, err := json.MarshalIndent(result, "", "  ")
	if err == nil {
		err = os.WriteFile(filepath.Join(dir, name+".json"), content, 0o644)
	}
	if result.Error != "" {
		err = errors.Join(err, fmt.Errorf("%s: %s: %s", name, result.Error, result.Notes))
	}
	return err
}

// writeReport writes report.md from all the results in dir, including those of earlier runs.
func writeReport(dir string) (results []bench.Result, err error) {
	for _, part := range bench.Suite {
		var result bench.Result
		path := filepath.Join(dir, part.Name+".json")
		content, err := os.ReadFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		if err := json.Unmarshal(content, &result); err != nil {
			return nil, fmt.Errorf("%s: %w; delete it, or run that part again", path, err)
		}
		results = append(results, result)
	}
	var report bytes.Buffer
	bench.WriteReport(&report, results)
	return results, os.WriteFile(filepath.Join(dir, "report.md"), report.Bytes(), 0o644)
}
