package epcsim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/pprof"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/testbed/bench"
	"github.com/bricks/bricks/internal/testbed/lab"
)

const (
	maxBenchKeys     = 128_000_000
	maxBenchSessions = 16_000_000
)

type benchCommands struct {
	*app
	rounds  int
	profile string
	// simd names the vector instructions of what is measured: this process, or a lab's nodes.
	simd string
}

func (a *app) benchCommand() *cobra.Command {
	b := &benchCommands{app: a, simd: simd.InUse().String()}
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
		for i := range figures {
			figures[i].SIMD = b.simd
		}
		return b.Print(c, figures, func(w io.Writer) {
			fmt.Fprintln(w, "SIMD:", b.simd)
			bench.Print(w, figures)
		})
	})
}

// onTestbed runs a benchmark of a cluster, whose nodes may have been started with other instructions than this process.
func (b *benchCommands) onTestbed(c *cobra.Command, testbed *testbedFlags, work func(lab.Testbed) error) error {
	return testbed.with(c, func(cluster lab.Testbed) error {
		b.simd = simdOfNodes(c.Context(), cluster)
		return work(cluster)
	})
}

// simdOfNodes lists what the nodes use. Another gateway in a node's place does not answer, which gives "unknown".
func simdOfNodes(ctx context.Context, cluster lab.Testbed) string {
	const unknown, patience = "unknown", 5 * time.Second
	client, err := lab.Connect(cluster)
	if err != nil {
		return unknown
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	status, err := client.GetStatus(ctx, &api.GetStatusRequest{})
	if err != nil {
		return unknown
	}
	var levels []string
	for _, node := range status.Nodes {
		levels = append(levels, cmp.Or(node.Simd, unknown))
	}
	slices.Sort(levels)
	return strings.Join(slices.Compact(levels), "+")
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
