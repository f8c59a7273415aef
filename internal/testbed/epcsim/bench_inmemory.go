package epcsim

import (
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
	"github.com/bricks/bricks/internal/testbed/bench"
)

// This file has the subcommands of `epcsim bench` that need no lab, because they run within the process.

// formatRates formats rates in millions a second, as two columns: the median and the range.
func formatRates(median, slowest, fastest float64) string {
	return fmt.Sprintf("%.2f\t%.2f-%.2f", median/1e6, slowest/1e6, fastest/1e6)
}

// tables returns the command `epcsim bench tables`, which measures the two lookup tables: the GPT (global partition
// table), which finds a packet's node, with each engine that can implement it, and the FIB, which finds its session.
func (b *benchCommands) tables() *cobra.Command {
	command := &cobra.Command{
		Use:   "tables",
		Short: "Measure the GPT's engines and the FIB, and compare them with DPDK's tables if DPDK is built in",
		Args:  cobra.NoArgs,
	}
	var options bench.TableOptions
	command.Flags().IntSliceVar(&options.Keys, "keys", []int{1_000_000}, "table sizes to measure, as numbers of random 16-byte keys")
	command.Flags().IntSliceVar(&options.ValueBits, "value-bits", []int{2}, "widths in bits of the GPT's values to measure")
	command.Flags().IntSliceVar(&options.FilterBits, "filter-bits", []int{0},
		"widths in bits of the GPT's filter for unknown keys; 0 means no filter, but 8 bits for filtable")
	command.Flags().StringSliceVar(&options.Tables, "tables", bench.TableNames,
		"the tables to measure: GPT engines, bloom (Bloom filters) or cuckoo (the FIB)")
	command.Flags().BoolVar(&options.Baselines, "baselines", dpdk.Built, "also measure DPDK's rte_efd and rte_hash")
	command.RunE = func(c *cobra.Command, _ []string) error {
		options.Rounds = b.rounds
		if err := checkTableOptions(options); err != nil {
			return err
		}
		return b.profiled(func() error {
			bar := cli.Progress("measuring", options.Steps())
			options.Step = func() { _ = bar.Add(1) }
			options.Note = func(note string) { fmt.Fprintln(c.ErrOrStderr(), "note:", note) }
			rows, err := bench.Tables(c.Context(), options)
			if err != nil {
				return err
			}
			return b.Print(c, rows, func(w io.Writer) {
				fmt.Fprintf(w, "One core, median of %d, SIMD: %s\n", b.rounds, b.simd)
				writeTableRows(w, rows)
			})
		})
	}
	return command
}

// checkTableOptions refuses flags of `bench tables` that are out of range.
func checkTableOptions(o bench.TableOptions) error {
	if err := errors.Join(checkSizes("keys", o.Keys, maxBenchKeys), checkSizes("value-bits", o.ValueBits, gpt.MaxValueBits)); err != nil {
		return err
	}
	if slices.ContainsFunc(o.FilterBits, func(bits int) bool { return bits < 0 || bits > gpt.MaxFilterBits }) {
		return fmt.Errorf("--filter-bits must be from 0 to %d", gpt.MaxFilterBits)
	}
	for _, name := range o.Tables {
		if !slices.Contains(bench.TableNames, name) {
			return fmt.Errorf("--tables: there is no %q, only %s", name, strings.Join(bench.TableNames, ", "))
		}
	}
	if o.Rounds > 0 && o.Steps() == 0 {
		return errors.New("none of these tables has such values and such a filter")
	}
	return nil
}

// writeTableRows prints the results of `bench tables` as a text table.
func writeTableRows(w io.Writer, rows []bench.TableRow) {
	fmt.Fprintln(w, "OP\tTABLE\tKEYS\tBITS/KEY\tM/S\tRANGE\tRATIO\tALSO")
	for _, r := range rows {
		ratio, also := "-", "-"
		if r.Baseline != "" {
			ratio = fmt.Sprintf("%.2fx %s", r.Ratio, r.Baseline)
		}
		switch {
		case r.Seconds > 0:
			also = fmt.Sprintf("%.3g s", r.Seconds)
		case r.DeltaBytes > 0:
			also = fmt.Sprintf("%.0f bytes a delta", r.DeltaBytes)
		case r.Filtered > 0:
			also = fmt.Sprintf("%.2f%% filtered", 100*r.Filtered)
		case r.Misrouted > 0:
			also = fmt.Sprintf("%.2f%% misrouted", 100*r.Misrouted)
		}
		rates := formatRates(r.PerSecond, r.Slowest, r.Fastest)
		fmt.Fprintf(w, "%s\t%s\t%s\t%.2f\t%s\t%s\t%s\n", r.Op, r.Label(), bench.FormatCount(r.Keys), r.BitsPerKey, rates, ratio, also)
	}
}

// pipeline returns the command `epcsim bench pipeline`, which measures forwarding without a network device.
func (b *benchCommands) pipeline() *cobra.Command {
	command := &cobra.Command{
		Use:   "pipeline",
		Short: "Measure one node's forwarding of 64-byte packets in memory, with no network device",
		Args:  cobra.NoArgs,
	}
	var options bench.PipelineOptions
	command.Flags().IntSliceVar(&options.Sessions, "sessions", []int{1_000_000},
		"numbers of sessions to measure with; each further number is compared with the first")
	command.Flags().IntVar(&options.Workers, "workers", 1, "if above 1, also measure a node with this many workers (forwarding threads)")
	services := command.Flags().Uint8("services", 0,
		"also measure a node with this many load-balanced services: once with no traffic to them, once with all traffic to one")
	command.Flags().BoolVar(&options.Quotas, "quotas", false, "also measure sessions with volume quotas, which take the slow path")
	command.Flags().BoolVar(&options.APISessions, "plain", false, "use API sessions, instead of PFCP sessions like those of Open5GS")
	command.RunE = func(c *cobra.Command, _ []string) error {
		if err := errors.Join(
			checkSizes("sessions", options.Sessions, maxBenchSessions), checkSizes("workers", []int{options.Workers}, runtime.NumCPU()),
		); err != nil {
			return err
		}
		options.Rounds = b.rounds
		options.Services = int(*services)
		return b.report(c, options.Steps(), func(step func()) ([]bench.Figure, error) {
			options.Step = step
			return bench.Pipeline(c.Context(), options)
		})
	}
	return command
}

// services returns the command `epcsim bench services`, which measures the load balancer.
func (b *benchCommands) services() *cobra.Command {
	command := &cobra.Command{
		Use:   "services",
		Short: "Measure the load balancer, and compare its lookups with a hash table of connection digests",
		Args:  cobra.NoArgs,
	}
	states := command.Flags().IntSlice("states", []int{128_000, 1_000_000}, "numbers of connections to measure with")
	command.RunE = func(c *cobra.Command, _ []string) error {
		if err := checkSizes("states", *states, link.MaxConnections); err != nil {
			return err
		}
		return b.report(c, len(*states), func(step func()) ([]bench.Figure, error) {
			return bench.Services(c.Context(), bench.ServiceOptions{States: *states, Rounds: b.rounds, Step: step})
		})
	}
	return command
}

// setsep returns the command `epcsim bench setsep`, which measures the GPT's default engine in more detail.
func (b *benchCommands) setsep() *cobra.Command {
	command := &cobra.Command{
		Use:   "setsep",
		Short: "Measure SetSep, the GPT's default engine: lookups, builds, and its size as keys come and go",
		Args:  cobra.NoArgs,
	}
	var options bench.SetSepOptions
	command.Flags().IntSliceVar(&options.Keys, "keys", []int{1_000_000, 8_000_000},
		"numbers of keys; lookups are measured with each, churn with the first, and builds with the last")
	command.RunE = func(c *cobra.Command, _ []string) error {
		if err := checkSizes("keys", options.Keys, maxBenchKeys); err != nil {
			return err
		}
		options.Rounds = b.rounds
		return b.report(c, options.Steps(), func(step func()) ([]bench.Figure, error) {
			options.Step = step
			return bench.SetSep(c.Context(), options)
		})
	}
	return command
}

// architectures returns the command `epcsim bench architectures`, which compares three ways to spread sessions over
// nodes.
func (b *benchCommands) architectures() *cobra.Command {
	command := &cobra.Command{
		Use:   "architectures",
		Short: "Compare the ScaleBricks design with full FIB duplication and hash partitioning, on four simulated nodes",
		Args:  cobra.NoArgs,
	}
	var options bench.ArchitectureOptions
	command.Flags().IntSliceVar(&options.Sessions, "sessions", []int{10_000, 100_000, 1_000_000, 4_000_000},
		"numbers of sessions at which to compare the designs")
	command.RunE = func(c *cobra.Command, _ []string) error {
		if err := checkSizes("sessions", options.Sessions, maxBenchSessions); err != nil {
			return err
		}
		options.Rounds = b.rounds
		return b.report(c, len(options.Sessions), func(step func()) ([]bench.Figure, error) {
			options.Step = step
			return bench.Architectures(c.Context(), options)
		})
	}
	return command
}

// pauses returns the command `epcsim bench pauses`, which measures how long a node's other work holds up forwarding.
func (b *benchCommands) pauses() *cobra.Command {
	command := &cobra.Command{
		Use: "pauses", Short: "Measure how long forwarding stops for garbage collection, snapshots and table resizes", Args: cobra.NoArgs,
	}
	sessions := command.Flags().Int("sessions", 1_000_000, "number of sessions that the node is filled to")
	command.RunE = func(c *cobra.Command, _ []string) error {
		if *sessions < bench.MinPauseSessions || *sessions > maxBenchSessions {
			return fmt.Errorf("--sessions must be from %d to %d", bench.MinPauseSessions, maxBenchSessions)
		}
		return b.report(c, 1+b.rounds, func(step func()) ([]bench.Figure, error) {
			return bench.Pauses(c.Context(), *sessions, b.rounds, step)
		})
	}
	return command
}
