package statuspage

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/testbed/testbrowser"
)

// degraded returns a cluster in which n2 is down, and n1 has counters in proportion to packets.
// Several of its texts are HTML, which the page must escape.
func degraded(packets uint64) Snapshot {
	return Snapshot{Node: "n1", Version: "test", Status: &api.Status{
		Problems: []string{"n2 is down: <img src=x>"},
		Nodes: []*api.NodeStatus{
			{
				Name: "n1", State: api.StateServing, Region: "<script>", PacketsByHops: []uint64{packets, packets, 0},
				PacketsTo: map[string]uint64{"n2": 3 * packets}, Drops: map[string]uint64{"policed": packets, "martian": 9000},
			},
			{Name: "n2", State: api.StateDown, Region: strings.Repeat("w", 64)},
		},
		Shards:   []*api.ShardStatus{{Leader: "n1", Replicas: []string{"n1", "n2"}}},
		Pfcp:     &api.PFCPStatus{Associations: []*api.Association{{NodeId: "</li><script>alert(1)</script>"}}},
		Services: []*api.Service{{Address: "192.0.2.80"}},
	}, Failovers: []Failover{{At: time.Now(), Node: "n2", Cause: "its heartbeats stopped", NewHandlers: []string{"n1"}}}}
}

func TestRates(t *testing.T) {
	start := time.Now()
	first := newView(start, degraded(1000), &view{})
	second := newView(start.Add(2*time.Second), degraded(3000), first)
	restarted := newView(start.Add(4*time.Second), degraded(10), second)
	for name, c := range map[string]struct{ got, want counter }{
		"at first":        {first.Forwarded, counter{Total: 2000}},
		"forwarded":       {second.Forwarded, counter{Total: 6000, Rate: 2000}},
		"not crossed":     {*second.Nodes[0].To[0], counter{Total: 3000, Rate: 1000, Heat: 2}},
		"crossed":         {*second.Nodes[0].To[1], counter{Total: 9000, Rate: 3000, Heat: 5}},
		"the latest drop": {second.Drops[0].counter, counter{Total: 3000, Rate: 1000}},
		"after a restart": {restarted.Forwarded, counter{Total: 20}},
	} {
		if c.got != c.want {
			t.Errorf("%s: got %#v, want %#v", name, c.got, c.want)
		}
	}
}

func TestAbbreviate(t *testing.T) {
	for value, want := range map[float64]string{0: "0", 999.4: "999", 999.5: "1.0k", 9960: "10k", 14.2e6: "14M", 1 << 64: "18E"} {
		if got := abbreviate(value); got != want {
			t.Errorf("%v is %s, want %s", value, got, want)
		}
	}
}

func TestOnlyGETForLoopbackNames(t *testing.T) {
	var snapshots atomic.Int32
	server := httptest.NewServer(Guard(New(func() Snapshot {
		snapshots.Add(1)
		return degraded(1)
	})))
	defer server.Close()
	start := time.Now()
	// Each request is a method, a Host header and a path.
	for request, want := range map[string]int{
		"GET localhost:8080 /": 200, "GET 127.0.0.1 /style.css": 200, "GET [::1]:7403 /": 200, "GET LOCALHOST /": 200, "HEAD 127.0.0.1 /": 200,
		"GET rebound.example:7403 /": 421, "GET localhost.example /": 421, "GET 127.0.0.1.example /": 421,
		"POST localhost /": 405, "DELETE localhost /": 405, "GET localhost /page.html": 404,
	} {
		parts := strings.Fields(request)
		r, _ := http.NewRequest(parts[0], server.URL+parts[2], nil)
		r.Host = parts[1]
		response, err := server.Client().Do(r)
		if err != nil {
			t.Fatal(err)
		}
		body, _ := io.ReadAll(response.Body)
		_ = response.Body.Close()
		if response.StatusCode != want || want != 200 && strings.Contains(string(body), "n1") {
			t.Errorf("%s: got %s, want %d", request, response.Status, want)
		}
	}
	if got := int(snapshots.Load()); got > 2+int(time.Since(start)/cacheTime) {
		t.Errorf("%d snapshots in %v", got, time.Since(start))
	}
}

func TestInABrowser(t *testing.T) {
	var current atomic.Pointer[Snapshot]
	current.Store(&Snapshot{Node: "n1", Waiting: "n2 does not answer", Expected: []string{"n2 at 192.0.2.2:7401"}})
	server := httptest.NewServer(Guard(New(func() Snapshot { return *current.Load() })))
	defer server.Close()
	tab := testbrowser.Open(t, server.URL)
	tab.Await(`["Not joined", "n2 does not answer", "192.0.2.2"].every(text => document.body.innerText.includes(text))`)
	tab.CheckLayout("waiting")

	current.Store(new(degraded(1000)))
	tab.Await(`document.title.startsWith("Degraded")`) // the page refreshes itself
	for expression, want := range map[string]any{
		`document.querySelector(".region").innerText`:                   "<script>",
		`document.querySelector("#problems li").innerText`:              "n2 is down: <img src=x>",
		`document.querySelector("#pfcp bdi").innerText`:                 "</li><script>alert(1)</script>",
		`document.querySelectorAll("main script, main img").length`:     0.0,
		`document.querySelector("#traffic .heat5 small").innerText`:     "3.0k",
		`document.querySelector("#drops td:last-child").innerText`:      "9,000",
		`document.querySelector("#failovers li").innerText.slice(0, 2)`: "n2",
		`document.querySelector("#services li").innerText`:              "192.0.2.80: no healthy back end",
		`document.getElementById("stale").hidden`:                       true,
	} {
		if got := tab.Eval(expression); got != want {
			t.Errorf("%s is %v, want %v", expression, got, want)
		}
	}
	tab.CheckLayout("degraded")
	if len(tab.Errors) > 0 {
		t.Error(tab.Errors)
	}
	const inject = `document.body.append(Object.assign(document.createElement("script"), {text: "window.ran = true"})); window.ran === true`
	if tab.Eval(inject) != false {
		t.Error("the CSP lets an inline script run")
	}
	server.Close()
	tab.Await(`!document.getElementById("stale").hidden`)
}
