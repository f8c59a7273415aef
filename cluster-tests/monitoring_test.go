package clustertests

import (
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/bricks/bricks/internal/testbed/lab"
)

// certificateMetric is exported only with TLS, which an in-process cluster does not use.
const certificateMetric = "bricks_certificate_expiry_timestamp_seconds"

func (g *gateway) fetch(address, path string) string { return fetch(g.t, g.Cluster, address, path) }

// fetch returns the body of an HTTP GET on the testbed's control network.
func fetch(t *testing.T, testbed lab.Testbed, address, path string) string {
	dial := func(ctx context.Context, _, address string) (net.Conn, error) { return testbed.Dial(ctx, address) }
	web := http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	response, err := web.Get("http://" + address + path)
	check(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	check(t, err)
	return string(body)
}

func (g *gateway) scrape(node string) string { return g.fetch(lab.MetricsAddress(node), "/metrics") }

// found returns what the first group of a pattern matches in text, sorted and without repeats.
func found(pattern, text string) (matches []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		matches = append(matches, match[1])
	}
	slices.Sort(matches)
	return slices.Compact(matches)
}

// checkMetricsMatchDocs compares the exported metrics with the manual, the alerts and the dashboard. n1 must be dead.
func (g *gateway) checkMetricsMatchDocs() {
	read := func(path string) string {
		content, err := os.ReadFile("../" + path)
		check(g.t, err)
		return string(content)
	}
	g.add("100.64.1.2").ok()
	counted := regexp.MustCompile(`bricks_failovers_total\S+ [1-9]`)
	eventually(g.t, "the failover to be counted", func() bool { return counted.MatchString(g.scrape("n2")) })
	metrics, manual := g.scrape("n2"), read("docs/monitoring.md")
	mustContain(g.t, metrics, "\nbricks_redundant 0\n", "\nbricks_healthy 0\n", "\nbricks_members 4\n", "\nbricks_serving_nodes 3\n",
		`bricks_pfcp_associations{state="answering"}`, `{code="OK",method="Trace"}`)
	metrics += "# TYPE " + certificateMetric + "\n" + certificateMetric + " 0\n"

	exported := found(`(?m)^# TYPE (bricks_\w+)`, metrics)
	if documented := found("(?m)^\\| `(bricks_\\w+)`", manual); !slices.Equal(exported, documented) {
		g.t.Errorf("exported:   %v\ndocumented: %v", exported, documented)
	}
	for _, reason := range found(`bricks_dropped_packets_total\{reason="(\w+)"`, metrics) {
		mustContain(g.t, manual, "`"+reason+"`")
	}
	for _, path := range []string{"monitoring/alerts.yml", "monitoring/grafana.json"} {
		text := strings.ReplaceAll(read(path), `\"`, `"`)
		for _, name := range found(`\b((?:bricks|process|go)_\w+)`, text) {
			if !regexp.MustCompile(`(?m)^` + name + `[ {]`).MatchString(metrics) {
				g.t.Errorf("%s uses %s, which no node exports", path, name)
			}
		}
		for _, values := range found(`\b(?:reason|outcome|cause|role|state|hops|event)[=!]~?"([\w|]+)"`, text) {
			for value := range strings.SplitSeq(values, "|") {
				if !strings.Contains(metrics, `="`+value+`"`) {
					g.t.Errorf("%s uses the label value %s, which no node exports", path, value)
				}
			}
		}
	}
	for _, alert := range found(`alert: (\w+)`, read("monitoring/alerts.yml")) {
		mustContain(g.t, manual, "`"+alert+"`")
	}
}

// checkStatusPage checks that the status page shows n1's failure and its return. n1 is dead before and after.
func (g *gateway) checkStatusPage() {
	page := g.fetch(lab.StatusAddress("n2"), "/")
	mustContain(g.t, page, "n1 is down", "<strong>n1</strong>: it ", "took its sessions", "not back yet")
	mustContain(g.t, page, "spoofed_source", "Answers for n1")
	check(g.t, g.Start(bounded(g.t), "n1"))
	eventually(g.t, "n1 to be back", func() bool { return strings.Contains(g.fetch(lab.StatusAddress("n2"), "/"), "back after") })
	check(g.t, g.Kill("n1"))
}
