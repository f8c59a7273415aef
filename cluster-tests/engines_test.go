package clustertests

import (
	"net"
	"net/netip"
	"slices"
	"strconv"
	"testing"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/testbed/drill"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
)

// The default engine is left out, since TestEveryDrill runs on it.
func TestEveryEngine(t *testing.T) {
	l := upLab(t, "--set", "repair_after=1s", "--set", "shards=2", "--set", "gpt.engine=ludo")
	for _, c := range [][2]string{{"othello", "8"}, {"filtable", "8"}, {"ludo", "0"}} {
		passed := t.Run(c[0], func(t *testing.T) {
			l := l.in(t)
			load, err := sim.NewLoad(bounded(t), l, sim.Options{Sessions: 2000, Rate: 2000, Size: "64", Family: "mixed", Churn: 100})
			check(t, err)
			traffic := load.Start(bounded(t))
			l.changeEngine("setsep", "0")
			l.changeEngine(c[0], c[1])
			result, err := traffic.Stop()
			check(t, err)
			if !result.Clean() || !load.Sweep(bounded(t)).Clean() {
				t.Errorf("while the engine changed: %+v", result.Tally)
			}
			if c[1] != "0" {
				l.scan()
			}
			check(t, load.Close(true))
			for _, name := range []string{"kill", "move"} {
				if report := decode[drill.Report](l.epcsim("drill", name, "--sessions", "400", "--rate", "2000", "-o",
					"json")); !report.Passed {
					t.Errorf("%+v", report)
				}
			}
		})
		if !passed {
			return // the lab may be in any state
		}
	}
}

func (l testLab) changeEngine(name, filterBits string) {
	l.bricksctl("settings", "set", "gpt.engine="+name, "gpt.filter_bits="+filterBits).ok()
	await(l.t, connect(l.t, l), func(s *api.Status) bool {
		return s.Healthy &&
			!slices.ContainsFunc(s.Nodes, func(n *api.NodeStatus) bool { return !slices.Equal(n.GptEngines, []string{name}) })
	})
	l.bricksctl("verify").ok()
}

// total sums a metric, given as a regular expression, over all nodes.
func (l testLab) total(metric string) (sum float64) {
	for _, node := range l.Nodes() {
		for _, text := range found(`(?m)^`+metric+` (.*)$`, fetch(l.t, l, lab.MetricsAddress(node), "/metrics")) {
			value, err := strconv.ParseFloat(text, 64)
			check(l.t, err)
			sum += value
		}
	}
	return sum
}

// scan sends downlink packets to addresses that no session has, and checks that the GPT's
// filter drops nearly all of them at the ingress node. Its bursts are small enough for the queues.
func (l testLab) scan() {
	const bursts, burst = 40, 500
	const unknown, filtered = `bricks_dropped_packets_total\{reason="unknown_session"\}`, `bricks_events_total\{event="filtered"\}`
	var scanner *net.UDPConn
	check(l.t, l.In("net", func() (err error) { scanner, err = net.ListenUDP("udp4", nil); return err }))
	defer scanner.Close()
	droppedBefore, filteredBefore, target := l.total(unknown), l.total(filtered), netip.MustParseAddr("100.126.0.0")
	for range bursts {
		most := l.total(unknown) + burst/2
		for range burst {
			target = target.Next()
			_, err := scanner.WriteToUDPAddrPort([]byte("anyone?"), netip.AddrPortFrom(target, 9))
			check(l.t, err)
		}
		eventually(l.t, "the scan to be dropped", func() bool { return l.total(unknown) >= most })
	}
	share := (l.total(filtered) - filteredBefore) / (l.total(unknown) - droppedBefore)
	l.t.Logf("%.1f%% of a scan was dropped where it entered", 100*share)
	if share < 0.96 {
		l.t.Fail()
	}
	mustContain(l.t, l.bricksctl("trace", "100.126.0.1").ok().stdout+l.bricksctl("trace", "100.126.0.2").ok().stdout+
		l.bricksctl("trace", "100.126.0.3").ok().stdout+l.bricksctl("trace", "100.126.0.4").ok().stdout, "filtered")
}
