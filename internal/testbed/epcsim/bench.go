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

// These are the upper bounds of the flags --keys and --sessions.
const (
	maxBenchKeys     = 128_000_000
	maxBenchSessions = 16_000_000
)

// benchCommands builds the subcommands of `epcsim bench`, and holds the flags that they share.
type benchCommands struct {
	*app
	rounds  int
	profile string // the file for a CPU profile, or empty
	// simd names the vector instructions that the measured code uses, in this process or in a lab's nodes.
	simd string
}

// benchCommand returns the command `epcsim bench`.
func (a *app) benchCommand() *cobra.Command {
	b := &benchCommands{app: a, simd: simd.InUse().String()}
	group := cli.Group("bench", "Run benchmarks that check their results and compare Bricks with baselines", b.all(),
		b.tables(), b.setsep(), b.services(), b.pipeline(), b.architectures(), b.pauses(), b.devices(), b.search(), b.sessions(), b.pfcp())
	group.PersistentFlags().IntVar(&b.rounds, "rounds", 3, "number of times to repeat each measurement; the median is reported")
	group.PersistentFlags().StringVar(&b.profile, "cpu-profile", "", "write a pprof CPU profile of this process to this `file`")
	return group
}

// profiled checks --rounds and runs work, under the CPU profiler if --cpu-profile is set.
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

// report runs a benchmark under a progress bar, and prints its figures. The benchmark advances the bar by calling step,
// and steps is the number of calls that fills the bar.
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

// onTestbed runs a benchmark on the cluster that the flags choose, an existing lab or a temporary one. It asks the
// nodes for their vector instructions, which may differ from those of this process.
func (b *benchCommands) onTestbed(c *cobra.Command, testbed *testbedFlags, work func(lab.Testbed) error) error {
	return testbed.with(c, func(cluster lab.Testbed) error {
		b.simd = simdOfNodes(c.Context(), cluster)
		return work(cluster)
	})
}

// simdOfNodes lists the vector instruction sets that the nodes use, joined by "+". It returns "unknown" if the API does
// not answer, as when the lab runs another UPF, such as Open5GS's, in place of bricks-node.
func simdOfNodes(ctx context.Context, cluster lab.Testbed) string {
	const unknown, timeout = "unknown", 5 * time.Second
	client, err := lab.Connect(cluster)
	if err != nil {
		return unknown
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(ctx, timeout)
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

// checkSizes requires a flag's values to be distinct, and from 1 to most.
func checkSizes(flag string, sizes []int, most int) error {
	if len(sizes) == 0 || slices.Min(sizes) < 1 || slices.Max(sizes) > most {
		return fmt.Errorf("--%s must be from 1 to %d", flag, most)
	}
	if len(slices.Compact(slices.Sorted(slices.Values(sizes)))) < len(sizes) {
		return fmt.Errorf("--%s has the same number twice", flag)
	}
	return nil
}
