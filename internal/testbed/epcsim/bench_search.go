package epcsim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/internal/testbed/bench"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
)

// searchFlags holds the flags of `epcsim bench search`, which looks for the highest
// loss-free rate (RFC 2544, 26.1) once for each packet size and direction.
type searchFlags struct {
	sim.Search
	load              sim.Options // the sessions to create
	sizes, directions []string
	who               string // the gateway's name in the figures
}

// search returns the command `epcsim bench search`.
func (b *benchCommands) search() *cobra.Command {
	command := &cobra.Command{
		Use:   "search",
		Short: "Find a gateway's highest loss-free rate and its latency at that rate, as in RFC 2544",
		Args:  cobra.NoArgs,
	}
	testbed := newTestbedFlags(command)
	flags := command.Flags()
	f := &searchFlags{load: sim.Options{Size: "64"}}
	addPFCPFlags(command, &f.load.PFCP, "act as an SMF, and create the sessions over PFCP in the gateway at this `address`")
	flags.IntVar(&f.load.Sessions, "sessions", 10_000, "number of sessions, over which the packets are spread uniformly")
	flags.StringVar(&f.load.Family, "family", "ipv4", "IP version inside and outside the tunnels: ipv4, ipv6 or mixed")
	flags.Uint8Var(&f.load.QFI, "qfi", 9, "every session's QoS flow identifier; 0 mixes LTE and 5G sessions")
	flags.StringSliceVar(&f.sizes, "size", []string{"64"},
		"sizes of the subscribers' IP packets, in bytes or imix; each gets its own search")
	flags.StringSliceVar(&f.directions, "direction", []string{"downlink", "uplink"},
		"directions of traffic: downlink, uplink or both; each gets its own search")
	flags.DurationVar(&f.Trial, "trial", time.Second, "how long to offer each rate")
	flags.Float64Var(&f.Tolerance, "loss", 0, "the `percentage` of packets that a trial may lose")
	flags.StringVar(&f.who, "who", "gateway", "the gateway's name in the results")
	keep := flags.Bool("keep", false, "leave the sessions in the lab given by --name")
	command.RunE = func(c *cobra.Command, _ []string) error {
		searches, err := f.searches()
		if err != nil {
			return err
		}
		return b.onTestbed(c, testbed, func(cluster lab.Testbed) error {
			return b.report(c, b.rounds*len(searches)*sim.SearchTrials, func(step func()) ([]bench.Figure, error) {
				load, err := sim.NewLoad(c.Context(), cluster, f.load)
				if err != nil {
					return nil, err
				}
				figures, err := f.measure(c.Context(), load, searches, b.rounds, step)
				// Close deletes the sessions, unless they are to be kept or the whole cluster is about to go.
				return figures, errors.Join(err, load.Close(!*keep && !testbed.temporary()))
			})
		})
	}
	return command
}

// searches checks the flags, and returns a search for each pair of size and direction.
func (f *searchFlags) searches() (searches []sim.Search, err error) {
	for _, size := range f.sizes {
		for _, direction := range f.directions {
			f.Size, f.Direction = size, direction
			if err := f.Check(); err != nil {
				return nil, err
			}
			searches = append(searches, f.Search)
		}
	}
	if len(searches) == 0 {
		return nil, errors.New("--size and --direction each need a value")
	}
	return searches, f.load.Check()
}

// measure runs every search in each round, and returns the figures over all rounds. It calls step after each trial.
func (f *searchFlags) measure(ctx context.Context, load *sim.Load, searches []sim.Search, rounds int, step func()) ([]bench.Figure, error) {
	var samples bench.Samples
	for range rounds {
		for _, s := range searches {
			found, err := load.Search(ctx, s, step)
			if err != nil {
				return nil, err
			}
			add := func(what, unit string, value float64) {
				what = fmt.Sprintf("%s %s: %s", s.Direction, s.Size, what)
				samples.Add(bench.Subject{What: what, Who: f.who, Size: f.load.Sessions, Unit: unit}, value)
			}
			add("offered in a flood", "Mpps", found.Flooded.Offered()/1e6)
			add("delivered in a flood", "Mpps", found.Flooded.PerSecond/1e6)
			add("delivered in a window", "Mpps", found.Windowed.PerSecond/1e6)
			add("CPU, whole machine", "ns/packet", found.Windowed.Cost.Machine)
			add("CPU, tester", "ns/packet", found.Windowed.Cost.Simulator)
			add("CPU, tester's sending", "ns/packet", found.Windowed.Cost.Sending)
			add("loss-free", "Mpps", found.LossFree.Offered()/1e6)
			limited := 0.0
			if found.SimulatorLimited {
				limited = 1
			}
			add("the tester was the limit", "yes=1", limited)
			if l := found.LossFree.Latency; found.LossFree.Delivered > 0 {
				add("latency p50", "µs", l.P50)
				add("latency p99", "µs", l.P99)
				add("latency p99.9", "µs", l.P999)
				add("latency max", "µs", l.Max)
			}
		}
	}
	return samples.Figures(), nil
}
