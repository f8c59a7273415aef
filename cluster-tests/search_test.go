package clustertests

import (
	"strings"
	"testing"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/testbed/bench"
	"github.com/bricks/bricks/internal/testbed/sim"
	"github.com/bricks/bricks/internal/testbed/testenv"
)

func TestADirectLabMeasuresItsNode(t *testing.T) {
	needXDP(t)
	testenv.NeedPrograms(t, "ip")
	l := upLab(t, "--direct", "--driver", "afxdp")
	l.epcsim("run", "--sessions", "64", "--duration", "200ms", "--size", "imix", "--family", "mixed").ok()
	flood := decode[sim.Result](
		l.epcsim("run", "--sessions", "64", "--duration", "200ms", "--flood", "--direction", "uplink", "-o", "json"),
	)
	if flood.Delivered == 0 || flood.Cost.Machine == 0 || flood.Cost.Simulator == 0 || flood.Cost.Sending == 0 {
		t.Errorf("%+v", flood)
	}
	medians := map[string]float64{}
	for _, figure := range decode[[]bench.Figure](l.epcsim("bench", "search", "--pfcp", "198.19.0.1", "--sessions", "64",
		"--size", "100", "--direction", "downlink", "--trial", "400ms", "--loss", "90", "--rounds", "1", "-o", "json")) {
		medians[figure.What] = figure.Median
	}
	if medians["downlink 100: loss-free"] == 0 || medians["downlink 100: latency p50"] == 0 {
		t.Errorf("%v", medians)
	}
	l.epcsim("lab", "isolate", "n1").fails("no router")
	l.epcsim("bench", "search", "--direction", "sideways").fails("--direction")
	epcsim(t, "lab", "up", "--name", l.Name+"b", "--direct", "--nodes", "2").fails("one node")

	// Another gateway finds its routers, though the simulator hides them from the hosts' kernels.
	l.epcsim("lab", "kill", "n1").ok()
	wire, err := l.OpenWire()
	check(t, err)
	defer wire.Close()
	l.exec("n1", "../examples/other-gateway.sh").ok()
	queue, frames := wire.Queue(0), make([]port.Packet, port.MaxBurst)
	for ctx := bounded(t); strings.Count(l.exec("n1", "ip", "neighbour").ok().stdout, "managed REACHABLE") < 4; {
		check(t, ctx.Err())
		for device := range port.ID(2) {
			queue.Free(frames[:queue.Receive(device, frames)])
		}
	}
}
