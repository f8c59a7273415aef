package node

import (
	"context"
	"net/http"
	"runtime"
	"slices"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
)

// maxScrapes is how many Prometheus scrapes may be under way at once.
const maxScrapes = 8

// metricsHandler serves the node's Prometheus metrics at /metrics.
func (n *Node) metricsHandler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{n}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	registry.MustRegister(n.tls.collectors()...)
	registry.MustRegister(n.callMetrics.calls, n.callMetrics.callSeconds, n.callMetrics.writeSeconds)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	return mux
}

// collector is a [prometheus.Collector] that reads the node's counters and status when it is scraped,
// so that the metrics cost nothing between scrapes.
type collector struct{ *Node }

// Describe describes nothing, which makes this an unchecked collector.
func (collector) Describe(chan<- *prometheus.Desc) {}

// scrape takes the samples of one Prometheus scrape.
type scrape chan<- prometheus.Metric

// emitFunc adds one sample to a metric family, with a value for each of the family's labels.
type emitFunc func(value uint64, labelValues ...string)

// family declares the metric bricks_<name>, and returns the function that emits its samples.
func (s scrape) family(kind prometheus.ValueType, name, help string, labels []string) emitFunc {
	description := prometheus.NewDesc("bricks_"+name, help, labels, nil)
	return func(value uint64, labelValues ...string) {
		s <- prometheus.MustNewConstMetric(description, kind, float64(value), labelValues...)
	}
}

// counter declares a metric family whose values only grow.
func (s scrape) counter(name, help string, labels ...string) emitFunc {
	return s.family(prometheus.CounterValue, name, help, labels)
}

// gauge declares a metric family whose values may rise and fall.
func (s scrape) gauge(name, help string, labels ...string) emitFunc {
	return s.family(prometheus.GaugeValue, name, help, labels)
}

// oneIf returns a boolean as a gauge's value.
func oneIf(condition bool) uint64 {
	if condition {
		return 1
	}
	return 0
}

// Collect emits the node's metrics. Until the node has started there are only a few metrics.
func (c collector) Collect(metrics chan<- prometheus.Metric) {
	s, started := scrape(metrics), c.started.Load()
	s.gauge("build_info", "Always 1.", "name", "version", "go_version", "driver")(
		1, c.config.Name, cli.Version, runtime.Version(), c.config.Driver)
	s.gauge("serving", "Whether the node takes traffic.")(oneIf(started && c.forwarder.Health().Uses.Has(c.rib.Self())))
	s.gauge("storage_fault", "Whether the node's disk has failed it.")(oneIf(c.rib.Fault() != nil))
	if started {
		stats := link.Ask(c.forwarder, link.GetStats{})
		c.collectPackets(s, &stats.Counters)
		c.collectNode(s, stats)
		c.collectCluster(s)
	}
}

// collectPackets emits the forwarder's packet counters.
func (collector) collectPackets(s scrape, counters *link.Counters) {
	forwarded := s.counter("forwarded_packets_total", "Subscribers' packets handled here, by crossings.", "direction", "hops")
	for direction, name := range []string{"downlink", "uplink"} {
		for hops, count := range counters.Forwarded[direction] {
			forwarded(count, name, strconv.Itoa(hops))
		}
	}
	dropped := s.counter("dropped_packets_total", "Packets dropped here.", "reason")
	for reason, count := range counters.Drops {
		dropped(count, link.Drop(reason).String())
	}
	events := s.counter("events_total", "What the data plane did beside forwarding.", "event")
	for event, count := range counters.Events {
		events(count, link.Event(event).String())
	}
	frames := s.counter("link_frames_total", "Frames on each link.", "link", "direction")
	for id, name := range port.LinkNames {
		frames(counters.Received[id], name, "received")
		frames(counters.Sent[id], name, "sent")
	}
}

// collectNode emits the rest of what this node knows by itself: its peers, its failovers, PFCP and its tables' sizes.
func (c collector) collectNode(s scrape, stats link.Stats) {
	status := c.forwarderStatus(stats)
	crossed := s.counter("crossed_packets_total", "Packets sent to each other node.", "to")
	for node, count := range status.PacketsTo {
		crossed(count, node)
	}
	failovers := s.counter("failovers_total", "How often this node saw one stop serving.", "cause")
	_, silent, withdrew := c.failovers.read()
	failovers(silent, "silent")
	failovers(withdrew, "withdrew")
	s.gauge("serving_nodes", "Nodes that this one steers traffic to, itself included.")(uint64(c.forwarder.Health().Uses.Len()))
	s.gauge("silent_gateways", "Gateways that do not answer this node.")(uint64(len(status.SilentGateways)))
	s.gauge("captures", "Captures that are running.")(uint64(stats.Captures))

	s.gauge("buffered_bytes", "Memory of the packets that wait for idle subscribers.")(uint64(stats.Size.BufferedBytes))
	s.gauge("pfcp_holder", "Whether the node has the PFCP address.")(oneIf(c.pfcp.HoldsAddress()))
	messages := s.counter("pfcp_messages_total", "PFCP messages received here, by what became of them.", "outcome")
	for outcome, count := range c.pfcp.Counters() {
		messages(count, outcome)
	}

	sessions := s.gauge("sessions", "Sessions in this node's FIB.", "role")
	sessions(status.Sessions, "handler")
	sessions(status.StandbySessions, "standby")
	s.gauge("fib_entries", "Keys in this node's FIB.")(status.FibEntries)
	memory := s.gauge("table_bytes", "Memory of the tables that packets are looked up in.", "table")
	memory(status.FibBytes, "fib")
	memory(status.GptBytes, "gpt")
}

// collectCluster emits what `bricksctl status` would show through this node. It waits a second at
// most for the other nodes.
func (c collector) collectCluster(s scrape) {
	status, err := c.controller.GetStatus(context.Background(), nil)
	if err != nil {
		return
	}
	s.gauge("healthy", "Whether the cluster has no problem.")(oneIf(status.Healthy))
	s.gauge("redundant", "Whether every session has all its copies.")(oneIf(status.Redundant))
	s.gauge("members", "Nodes in the cluster.")(uint64(len(status.Nodes)))
	drained := slices.Contains([]string{api.StateDraining, api.StateDrained, api.StateLeaving}, status.Node(c.config.Name).GetState())
	s.gauge("drained", "Whether the node is out of service by an operator's wish.")(oneIf(drained))
	leads := s.gauge("shard_leader", "Whether this node leads a shard.", "shard")
	replicas := s.gauge("shard_replicas", "A shard's replicas on nodes that are up.", "shard")
	sessions := s.gauge("shard_sessions", "The sessions that a shard stores.", "shard")
	for _, shard := range status.Shards {
		id := strconv.Itoa(int(shard.Id))
		leads(oneIf(shard.Leader == c.config.Name), id)
		up := slices.DeleteFunc(shard.Replicas, func(name string) bool { return !status.Node(name).IsUp() })
		replicas(uint64(len(up)), id)
		sessions(shard.Sessions, id)
	}
	connections := link.Ask(c.forwarder, link.CountConnections{}).Total
	s.gauge("service_connections", "Connections to services that are remembered.")(uint64(connections))
	withoutBackend := slices.DeleteFunc(status.Services, func(service *api.Service) bool { return service.AcceptingBackends() > 0 })
	s.gauge("services_without_backend", "Services of which no back end takes new connections.")(uint64(len(withoutBackend)))
	if status.Pfcp != nil {
		silent := slices.DeleteFunc(slices.Clone(status.Pfcp.Associations), (*api.Association).GetAnswers)
		associations := s.gauge("pfcp_associations", "SMFs, by whether they answer heartbeats.", "state")
		associations(uint64(len(status.Pfcp.Associations)-len(silent)), "answering")
		associations(uint64(len(silent)), "silent")
	}
}
