package node

import (
	"net/http"
	"net/http/pprof"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/bricks/bricks/internal/dataplane"
)

func (n *Node) metricsHandler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{n}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	registry.MustRegister(n.security.collectors()...)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	return mux
}

func (n *Node) statusHandler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /debug/pprof/", pprof.Index)
	mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	return mux
}

// collector reads the workers' counters when scraped, so they cost nothing between.
type collector struct{ *Node }

// Describe describes nothing, which makes this an unchecked collector.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	family := func(kind prometheus.ValueType, name, help string, labels ...string) func(uint64, ...string) {
		description := prometheus.NewDesc("bricks_"+name, help, labels, nil)
		return func(value uint64, labels ...string) {
			metrics <- prometheus.MustNewConstMetric(description, kind, float64(value), labels...)
		}
	}
	gauge := func(name, help string, value int) { family(prometheus.GaugeValue, name, help)(uint64(value)) }
	flag := func(name, help string, on bool) {
		var value uint64
		if on {
			value = 1
		}
		family(prometheus.GaugeValue, name, help)(value)
	}
	started := c.started.Load()
	flag("serving", "Whether the node takes traffic.", started && c.plane.View().Uses.Has(c.rib.Self()))
	flag("storage_fault", "Whether the node's disk has failed it.", c.rib.Fault() != nil)
	if !started {
		return
	}

	counters := c.plane.Counters()
	forwarded := family(
		prometheus.CounterValue,
		"forwarded_packets_total",
		"Subscribers' packets handled here, by crossings of the interconnect.",
		"direction",
		"hops",
	)
	for direction, name := range []string{"downlink", "uplink"} {
		for hops, count := range counters.Forwarded[direction] {
			forwarded(count, name, strconv.Itoa(hops))
		}
	}
	dropped := family(prometheus.CounterValue, "dropped_packets_total", "Packets dropped here.", "reason")
	for reason, count := range counters.Drops {
		dropped(count, dataplane.Drop(reason).String())
	}
	events := family(prometheus.CounterValue, "events_total", "What the data plane did beside forwarding.", "event")
	for event, count := range counters.Events {
		events(count, dataplane.Event(event).String())
	}
	frames := family(prometheus.CounterValue, "link_frames_total", "Frames on each link.", "link", "direction")
	for id, name := range dataplane.LinkNames {
		frames(counters.Received[id], name, "received")
		frames(counters.Sent[id], name, "sent")
	}

	gauge("buffered_bytes", "Memory of the packets that wait for idle subscribers.", c.tables.Size().BufferedBytes)
	flag("pfcp_holder", "Whether the node has the PFCP address.", c.pfcp.Holds())
	messages := family(prometheus.CounterValue, "pfcp_messages_total", "PFCP messages received here, by what became of them.", "outcome")
	for outcome, count := range c.pfcp.Counters() {
		messages(count, outcome)
	}

	status := c.status(counters)
	sessions := family(prometheus.GaugeValue, "sessions", "Sessions in this node's FIB.", "role")
	sessions(status.Sessions, "handler")
	sessions(status.StandbySessions, "standby")
	family(prometheus.GaugeValue, "fib_entries", "Keys in this node's FIB.")(status.FibEntries)
	memory := family(prometheus.GaugeValue, "table_bytes", "Memory of the tables that packets are looked up in.", "table")
	memory(status.FibBytes, "fib")
	memory(status.GptBytes, "gpt")
	gauge("serving_nodes", "Nodes that this one steers traffic to, itself included.", c.plane.View().Uses.Len())
}
