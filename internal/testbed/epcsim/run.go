package epcsim

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
)

// addTrafficFlags adds the flags that describe sessions and traffic. The values in options are the defaults.
func addTrafficFlags(command *cobra.Command, options *sim.Options) {
	flags := command.Flags()
	flags.IntVar(&options.Sessions, "sessions", options.Sessions, "number of sessions, one for each subscriber")
	flags.IntVar(&options.Rate, "rate", options.Rate,
		"packets a second, both directions together; 0 sends as fast as the gateway forwards")
	flags.StringVar(&options.Size, "size", options.Size, "size of the subscribers' IP packets in bytes, or imix for a mix of sizes")
	flags.Float64Var(&options.Zipf, "zipf", 0,
		"spread packets over subscribers by a Zipf distribution with this exponent (default: uniformly)")
	flags.IntVar(&options.Churn, "churn", options.Churn, "number of sessions to delete and add again each second")
	flags.StringVar(&options.Family, "family", options.Family, "IP version inside and outside the tunnels: ipv4, ipv6 or mixed")
}

// writeTally prints the packet counts. A wrong packet was altered, duplicated or in the wrong tunnel.
func writeTally(w io.Writer, t sim.Tally) {
	fmt.Fprintf(w, "sent\t%d\ndelivered\t%d\nlost\t%d\nwrong\t%d\n", t.Sent, t.Delivered, t.Lost, t.Wrong)
}

// checkTally returns an error if a packet was wrong or lost. With mayLose, it accepts loss unless every packet was lost.
func checkTally(t sim.Tally, mayLose bool) error {
	if t.Clean() || mayLose && t.Delivered > 0 && t.Wrong == 0 {
		return nil
	}
	return fmt.Errorf("of %d packets, %d were lost and %d wrong", t.Sent, t.Lost, t.Wrong)
}

// runResult is the output of `epcsim run`.
type runResult struct {
	sim.Result
	Sessions         int             `json:"sessions"`
	CreatedPerSecond float64         `json:"sessions_created_per_second"`
	PFCP             *sim.Signalling `json:"pfcp,omitempty"`
}

// runCommand returns the command `epcsim run`.
func (a *app) runCommand() *cobra.Command {
	command := &cobra.Command{Use: "run", Short: "Create sessions, send traffic both ways, and check every packet", Args: cobra.NoArgs}
	testbed := newTestbedFlags(command)
	options := sim.Options{Sessions: 1000, Size: "64", Family: "ipv4"}
	addTrafficFlags(command, &options)
	addPFCPFlags(
		command,
		&options.PFCP,
		"act as an SMF, and create the sessions over PFCP at this `address`; the lab's cluster has "+lab.PFCP.Addr().String(),
	)
	duration := command.Flags().Duration("duration", 5*time.Second, "how long to send traffic")
	command.Flags().StringVar(&options.Direction, "direction", "both", "direction of the traffic: downlink, uplink or both")
	command.Flags().Uint8Var(&options.QFI, "qfi", 0, "give every session this QoS flow identifier (default: a mix of LTE and 5G sessions)")
	flood := command.Flags().Bool("flood", false, "send as fast as the simulator can; loss is then a failure only if nothing arrives")
	command.MarkFlagsMutuallyExclusive("flood", "rate")
	keep := command.Flags().Bool("keep", false, "leave the sessions in the lab given by --name")
	command.RunE = func(c *cobra.Command, _ []string) error {
		if *duration <= 0 {
			return errors.New("--duration must be above 0")
		}
		if *flood {
			options.Rate = sim.Flood
		}
		if err := options.Check(); err != nil {
			return err
		}
		return testbed.with(c, func(cluster lab.Testbed) error {
			load, err := sim.NewLoad(c.Context(), cluster, options)
			if err != nil {
				return err
			}
			traffic := load.Start(c.Context())
			bar := cli.Progress("sending", int(duration.Milliseconds()))
			for traffic.Elapsed() < *duration && c.Context().Err() == nil {
				time.Sleep(min(100*time.Millisecond, *duration-traffic.Elapsed()))
				bar.Describe(fmt.Sprint(traffic.Delivered(), " packets delivered"))
				_ = bar.Set64(min(traffic.Elapsed(), *duration).Milliseconds())
			}
			_ = bar.Finish()
			result, err := traffic.Stop()
			r := runResult{
				Result:           result,
				Sessions:         options.Sessions,
				CreatedPerSecond: float64(options.Sessions) / load.SetupTime.Seconds(),
			}
			// PFCP sessions are deleted even from a temporary cluster, because the deletion response carries the final usage report.
			closeErr := load.Close(!*keep && (!testbed.temporary() || load.SMF != nil))
			err = errors.Join(err, closeErr, checkTally(r.Tally, *flood))
			if load.SMF != nil {
				r.PFCP = new(load.SMF.Result())
				err = errors.Join(err, checkSignalling(*r.PFCP))
			}
			return cmp.Or(a.Print(c, r, r.writeText), err)
		})
	}
	return command
}

func (r runResult) writeText(w io.Writer) {
	fmt.Fprintf(w, "sessions\t%d, created at %.0f a second\n", r.Sessions, r.CreatedPerSecond)
	writeTally(w, r.Tally)
	fmt.Fprintf(w, "rate\t%.0f packets a second of %.0f offered, for %.1f s\n", r.PerSecond, r.Offered(), r.Seconds)
	fmt.Fprintf(w, "CPU\t%.0f ns a packet; the simulator took %.0f, and %.0f to send\n", r.Cost.Machine, r.Cost.Simulator, r.Cost.Sending)
	l := r.Latency
	fmt.Fprintf(w, "latency\tp50 %.0f, p90 %.0f, p99 %.0f, p99.9 %.0f, max %.0f µs\n", l.P50, l.P90, l.P99, l.P999, l.Max)
	if r.Churned > 0 {
		fmt.Fprintf(w, "churn\t%d sessions replaced; the slowest write took %.0f ms\n", r.Churned, r.SlowestWriteMS)
	}
	if r.PFCP != nil {
		writeSignalling(w, *r.PFCP)
	}
}
