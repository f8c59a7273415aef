package epcsim

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/internal/base/priority"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// pfcpAddress is a flag value of the form ADDR or ADDR:PORT. The port defaults to PFCP's, 8805.
type pfcpAddress struct{ *netip.AddrPort }

func (a pfcpAddress) Type() string { return "address" }

func (a pfcpAddress) String() string {
	if !a.IsValid() {
		return ""
	}
	return a.AddrPort.String()
}

func (a pfcpAddress) Set(text string) error {
	parsed, err := netip.ParseAddrPort(text)
	if bare, bareErr := netip.ParseAddr(text); bareErr == nil {
		parsed, err = netip.AddrPortFrom(bare, smf.Port), nil
	}
	if err != nil || !parsed.Addr().Is4() || parsed.Addr().IsUnspecified() || parsed.Port() == 0 {
		return errors.New("it must be an IPv4 address, as the lab's control network has no other, with or without :PORT")
	}
	*a.AddrPort = parsed
	return nil
}

// addPFCPFlags adds --pfcp, whose help text is gatewayUsage, and --smf.
func addPFCPFlags(command *cobra.Command, options *sim.PFCPOptions, gatewayUsage string) {
	command.Flags().Var(pfcpAddress{&options.Gateway}, "pfcp", gatewayUsage)
	command.Flags().Var(pfcpAddress{&options.SMF}, "smf",
		"the simulated SMF's `address` on the lab's host ctl (default: a free port, so that a real SMF can run too)")
}

// writeSignalling prints the simulated SMF's counts of PFCP requests, and its check of the usage reports.
func writeSignalling(w io.Writer, s sim.Signalling) {
	fmt.Fprintf(w, "PFCP\t%d requests, %d sent again; the slowest took %.0f ms\n", s.Requests, s.Retransmitted, s.SlowestMS)
	if s.Usage != nil {
		fmt.Fprintf(w, "usage\t%v\n", s.Usage)
	}
}

// checkSignalling returns an error if the simulated SMF saw a fault, or if a UE's usage reports add up to less than the
// traffic that was delivered.
func checkSignalling(s sim.Signalling) (err error) {
	for _, fault := range s.Faults() {
		err = errors.Join(err, errors.New(fault))
	}
	if s.Usage != nil && s.Usage.Undercounted > 0 {
		err = errors.Join(err, fmt.Errorf("%d subscribers were reported to have used less than was delivered", s.Usage.Undercounted))
	}
	return err
}

// pfcp returns `epcsim bench pfcp`, which acts as an SMF and times session establishments as the gateway fills.
func (b *benchCommands) pfcp() *cobra.Command {
	command := &cobra.Command{Use: "pfcp", Short: "Measure the rate of PFCP session establishments as a cluster fills", Args: cobra.NoArgs}
	testbed := newTestbedFlags(command)
	options := sim.FillOptions{PFCP: sim.PFCPOptions{Gateway: lab.PFCP}}
	addPFCPFlags(command, &options.PFCP, "the gateway's PFCP `address`")
	command.Flags().IntVar(&options.Sessions, "sessions", 100_000, "number of sessions to fill the gateway to")
	command.Flags().IntVar(&options.Outstanding, "outstanding", 256, "number of PFCP requests under way at once")
	command.Flags().DurationVar(&options.Window, "window", 3*time.Second, "how long to time establishments at each fill level")
	command.Flags().BoolVar(&options.Keep, "keep", false, "leave the sessions in the lab given by --name")
	command.Flags().IntVar(&options.Beside, "beside", 0,
		"number of subscribers that an earlier run with --keep and --smf left in the gateway; this run uses others")
	command.RunE = func(c *cobra.Command, _ []string) error {
		if c.Flags().Changed("rounds") {
			return errors.New("this benchmark has no rounds; --window sets how long it measures")
		}
		if err := options.Check(); err != nil {
			return err
		}
		options.Keep = options.Keep || testbed.temporary()
		return b.onTestbed(c, testbed, func(cluster lab.Testbed) error {
			priority.LowerProcess() // so that the nodes, which share the cores with this process, run first
			return b.profiled(func() error {
				levels, err := sim.Fill(c.Context(), cluster, options)
				if len(levels) == 0 {
					return err
				}
				for i := range levels {
					levels[i].SIMD = b.simd
				}
				printErr := b.Print(c, levels, func(w io.Writer) { writeLevels(w, levels) })
				return errors.Join(err, printErr)
			})
		})
	}
	return command
}

// writeLevels prints a row for each number of sessions at which the rates were measured.
func writeLevels(w io.Writer, levels []sim.Level) {
	fmt.Fprintln(w, "SIMD:", levels[0].SIMD)
	fmt.Fprintln(w, "SESSIONS\tESTABLISHED/S\tP50 MS\tP99 MS\tMAX MS\tSENT AGAIN\tDELETED/S\tWHILE FILLING/S")
	for _, l := range levels {
		fmt.Fprintf(w, "%d\t%.0f\t%.1f\t%.1f\t%.1f\t", l.Sessions, l.PerSecond, l.Latency.P50/1000, l.Latency.P99/1000, l.Latency.Max/1000)
		fmt.Fprintf(w, "%d\t%.0f\t%.0f\n", l.Retransmitted, l.DeletedPerSecond, l.FillingPerSecond)
	}
}
