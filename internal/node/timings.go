package node

import (
	"context"
	"path"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
)

// timings are the metrics that are counted as things happen, not read when scraped.
type timings struct {
	calls        *prometheus.CounterVec
	callSeconds  *prometheus.HistogramVec
	writeSeconds prometheus.Histogram
}

func newTimings() *timings {
	seconds := func(name, help string) prometheus.HistogramOpts {
		return prometheus.HistogramOpts{Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(0.0005, 2, 15)}
	}
	return &timings{
		prometheus.NewCounterVec(prometheus.CounterOpts{Name: "bricks_api_calls_total", Help: "Calls ended."}, []string{"method", "code"}),
		prometheus.NewHistogramVec(seconds("bricks_api_call_seconds", "How long calls took, but for streams."), []string{"method"}),
		prometheus.NewHistogram(seconds("bricks_write_seconds", "How long writes to a shard took to be durable and forwarding.")),
	}
}

func (t *timings) call(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	start := time.Now()
	response, err := handle(ctx, request)
	t.callSeconds.WithLabelValues(path.Base(info.FullMethod)).Observe(time.Since(start).Seconds())
	return response, t.count(info.FullMethod, err)
}

func (t *timings) stream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	return t.count(info.FullMethod, handle(service, stream))
}

func (t *timings) count(method string, err error) error {
	t.calls.WithLabelValues(path.Base(method), status.Code(err).String()).Inc()
	return err
}

func (t *timings) write(took time.Duration) { t.writeSeconds.Observe(took.Seconds()) }
