package clustertests

import (
	"os"
	"regexp"
	"testing"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/internal/testbed/bench"
	"github.com/bricks/bricks/internal/testbed/sim"
)

func TestNodesWithDifferentInstructionsShareTheirTables(t *testing.T) {
	l := upLab(t)
	want := map[string]simd.Level{"n1": simd.InUse(), "n2": simd.Portable, "n3": min(simd.InUse(), simd.AVX2), "n4": simd.InUse()}
	for node, switches := range map[string]string{"n2": "cpu.avx2=off", "n3": "cpu.avx512f=off"} {
		l.epcsim("lab", "kill", node).ok()
		t.Run("restart "+node, func(t *testing.T) {
			t.Setenv("GODEBUG", os.Getenv("GODEBUG")+","+switches)
			l.in(t).epcsim("lab", "start", node).ok()
		})
		await(t, connect(t, l), func(s *api.Status) bool { return s.Healthy })
	}
	status := l.bricksctl("status", "-v").stdout
	for node, level := range want {
		if !regexp.MustCompile(`(?m)^` + node + ` +` + level.String() + `$`).MatchString(status) {
			t.Errorf("%s does not show %v in:\n%s", node, level, status)
		}
	}
	result := decode[sim.Result](
		l.epcsim("run", "--sessions", "5000", "--rate", "5000", "--churn", "100", "--duration", "2s", "-o", "json"),
	)
	if !result.Clean() || result.Delivered == 0 {
		t.Errorf("%+v", result)
	}
	l.bricksctl("verify").ok()
}

func TestTheBenchmarksNameTheirInstructions(t *testing.T) {
	t.Setenv("GODEBUG", "cpu.avx2=off")
	for _, command := range [][]string{{"tables", "--keys", "100", "--baselines=false"}, {"pipeline", "--sessions", "100"}} {
		command = append([]string{"bench", "--rounds", "1"}, command...)
		mustContain(t, epcsim(t, command...).ok().stdout, "SIMD: portable")
		if first := decode[[]bench.Figure](epcsim(t, append(command, "-o", "json")...))[0]; first.SIMD != "portable" {
			t.Errorf("%v: %+v", command, first)
		}
	}
}
