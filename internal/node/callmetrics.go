package node

import (
	"context"
	"path"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
)

// callMetrics counts and times API calls, and writes to the RIB (the session store). Unlike most of a node's metrics,
// which are read when Prometheus scrapes, these are updated as each call ends.
type callMetrics struct {
	calls        *prometheus.CounterVec   // by method and status code
	callSeconds  *prometheus.HistogramVec // by method
	writeSeconds prometheus.Histogram
}

// newCallMetrics returns the metrics, which the caller must register with Prometheus.
func newCallMetrics() *callMetrics {
	seconds := func(name, help string) prometheus.HistogramOpts {
		// The buckets run from 0.5 ms to about 8 s.
		return prometheus.HistogramOpts{Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(0.0005, 2, 15)}
	}
	calls := prometheus.CounterOpts{Name: "bricks_api_calls_total", Help: "Calls ended."}
	callSeconds := seconds("bricks_api_call_seconds", "How long calls took, but for streams.")
	writeSeconds := seconds("bricks_write_seconds", "How long writes to a shard took to be durable and forwarding.")
	return &callMetrics{
		calls:        prometheus.NewCounterVec(calls, []string{"method", "code"}),
		callSeconds:  prometheus.NewHistogramVec(callSeconds, []string{"method"}),
		writeSeconds: prometheus.NewHistogram(writeSeconds),
	}
}

// interceptUnary is a gRPC interceptor that times and counts a unary call.
func (m *callMetrics) interceptUnary(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	start := time.Now()
	response, err := handle(ctx, request)
	m.callSeconds.WithLabelValues(path.Base(info.FullMethod)).Observe(time.Since(start).Seconds())
	m.countCall(info.FullMethod, err)
	return response, err
}

// interceptStream is a gRPC interceptor that counts a streaming call. A stream lasts as long as
// its client likes, so it is not timed.
func (m *callMetrics) interceptStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	err := handle(service, stream)
	m.countCall(info.FullMethod, err)
	return err
}

// countCall counts a call that has ended, by its method and status code.
func (m *callMetrics) countCall(fullMethod string, err error) {
	m.calls.WithLabelValues(path.Base(fullMethod), status.Code(err).String()).Inc()
}

// observeWrite records how long a batch of writes to one shard (raft group) of the RIB took.
func (m *callMetrics) observeWrite(took time.Duration) { m.writeSeconds.Observe(took.Seconds()) }
