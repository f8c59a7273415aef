package clustertests

import (
	"strings"
	"testing"

	"github.com/bricks/bricks/internal/dataplane/port/afxdp"
	"github.com/bricks/bricks/internal/dataplane/port/dpdk"
	"github.com/bricks/bricks/internal/testbed/bench"
	"github.com/bricks/bricks/internal/testbed/testenv"
)

func TestTheDevicesBenchmark(t *testing.T) {
	needLab(t)
	testenv.NeedPrograms(t, "dpdk-testpmd")
	run := func(devices string) outcome {
		return epcsim(t, strings.Fields("bench devices --sessions 1000 --rounds 1 --duration 200ms -o json --devices "+devices)...)
	}
	run("afpacket,tap").fails(`"tap" is none of afpacket,`)

	o, compared := run("afpacket,afxdp,dpdk-memif"), map[string]bool{}
	for _, figure := range decode[[]bench.Figure](o) {
		compared[figure.What] = compared[figure.What] || figure.Baseline == "testpmd"
	}
	for device, possible := range map[string]bool{"afpacket": true, "afxdp": afxdp.Permitted(), "dpdk-memif": dpdk.Built} {
		if compared[device] != possible || strings.Contains(o.stderr, "leaving out "+device) == possible {
			t.Errorf("%s: %s%s", device, o.stdout, o.stderr)
		}
	}

	t.Setenv("PATH", "")
	o = run("afpacket")
	if decode[[]bench.Figure](o)[0].Baseline != "" || !strings.Contains(o.stderr, "dpdk-testpmd is not in PATH") {
		t.Errorf("without testpmd: %s%s", o.stdout, o.stderr)
	}
}
