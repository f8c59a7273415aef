// Package monitoring tests the Prometheus and Grafana files in this folder with promtool.
// The tests in cluster-tests check that the files use only metrics that a node exports.
package monitoring

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/bricks/bricks/internal/testbed/testenv"
)

func check(t *testing.T, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) []byte {
	content, err := os.ReadFile(path)
	check(t, err)
	return content
}

// promtool runs promtool from PATH, or the copy that `make test` fetches. It skips the test if there is neither.
func promtool(t *testing.T, args ...string) {
	t.Helper()
	path, err := exec.LookPath("promtool")
	if err != nil {
		path, err = exec.LookPath("../.tools/promtool")
	}
	if err != nil {
		testenv.Skip(t, "PATH has no promtool; `make packages` fetches it")
	}
	if output, err := exec.Command(path, args...).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
}

func TestAlerts(t *testing.T) {
	promtool(t, "check", "rules", "--lint-fatal", "alerts.yml")
	promtool(t, "test", "rules", "alerts_test.yml")
}

func TestEveryAlertHasATest(t *testing.T) {
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllSubmatch(read(t, "alerts.yml"), -1) {
		if !strings.Contains(string(read(t, "alerts_test.yml")), "alertname: "+string(alert[1])+"\n") {
			t.Errorf("%s has no test", alert[1])
		}
	}
}

func TestScrapeConfiguration(t *testing.T) {
	promtool(t, "check", "config", "--syntax-only", "prometheus.yml") // the certificate is the operator's to make
}

func TestDashboardQueriesParse(t *testing.T) {
	type query struct {
		Record string `json:"record"`
		Expr   string `json:"expr"`
	}
	var dashboard struct{ Panels []struct{ Targets []query } }
	check(t, json.Unmarshal(read(t, "grafana.json"), &dashboard))
	var rules []query
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			rules = append(rules, query{"panel", strings.ReplaceAll(target.Expr, "$__rate_interval", "1m")})
		}
	}
	if len(rules) == 0 {
		t.Fatal("the dashboard has no query")
	}
	file, err := json.Marshal(map[string]any{"groups": []any{map[string]any{"name": "dashboard", "rules": rules}}})
	check(t, err)
	path := filepath.Join(t.TempDir(), "rules.yml")
	check(t, os.WriteFile(path, file, 0o600))
	promtool(t, "check", "rules", "--lint=none", path)
}
