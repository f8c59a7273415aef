package epcsim

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/pprof"
	"slices"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/internal/bench"
	"github.com/bricks/bricks/internal/cli"
)

const (
	maxBenchKeys     = 128_000_000
	maxBenchSessions = 16_000_000
)

type benchCommands struct {
	*app
	rounds  int
	profile string
}

func (a *app) benchCommand() *cobra.Command {
	b := &benchCommands{app: a}
	group := cli.Group("bench", "Measure Bricks beside its baselines, with answers checked", b.all(),
		b.tables(), b.setsep(), b.services(), b.pipeline(), b.architectures(), b.pauses(), b.devices(), b.search(), b.sessions(), b.pfcp())
	group.PersistentFlags().IntVar(&b.rounds, "rounds", 3, "how often to measure each; the median is reported")
	group.PersistentFlags().StringVar(&b.profile, "cpu-profile", "", "write a pprof profile to this `file`")
	return group
}

func (b *benchCommands) profiled(work func() error) error {
	if b.rounds < 1 || b.rounds > 1000 {
		return errors.New("--rounds must be from 1 to 1000")
	}
	if b.profile == "" {
		return work()
	}
	file, err := os.Create(b.profile)
	if err != nil {
		return err
	}
	if err = pprof.StartCPUProfile(file); err == nil {
		err = work()
		pprof.StopCPUProfile()
	}
	return errors.Join(err, file.Close())
}

// report runs a benchmark that calls step that many times, and prints its figures.
func (b *benchCommands) report(c *cobra.Command, steps int, run func(step func()) ([]bench.Figure, error)) error {
	return b.profiled(func() error {
		bar := cli.Progress("measuring", steps)
		figures, err := run(func() { _ = bar.Add(1) })
		if err != nil {
			return err
		}
		return b.Print(c, figures, func(w io.Writer) { bench.Print(w, figures) })
	})
}

func checkSizes(flag string, sizes []int, most int) error {
	if len(sizes) == 0 || slices.Min(sizes) < 1 || slices.Max(sizes) > most {
		return fmt.Errorf("--%s must be from 1 to %d", flag, most)
	}
	if len(slices.Compact(slices.Sorted(slices.Values(sizes)))) < len(sizes) {
		return fmt.Errorf("--%s has the same number twice", flag)
	}
	return nil
}
