package sim

import (
	"math"
	"time"
)

// Latency is the delay of packets or of answers, in microseconds, to within 2%.
type Latency struct {
	P50  float64 `json:"p50"`
	P90  float64 `json:"p90"`
	P99  float64 `json:"p99"`
	P999 float64 `json:"p999"`
	Max  float64 `json:"max"`
}

// histogram buckets a delay by the top bits of its floating-point form: the
// exponent, and six bits of the mantissa.
type histogram struct {
	counts [1 << 14]uint64
	total  uint64
}

const droppedBits = 23 - 6

func (h *histogram) add(delay time.Duration) {
	h.counts[math.Float32bits(float32(delay))>>droppedBits]++
	h.total++
}

func (h *histogram) percentile(fraction float64) float64 {
	rank, seen := uint64(math.Ceil(fraction*float64(h.total))), uint64(0)
	for bucket, count := range h.counts {
		if seen += count; seen >= rank {
			return math.Round(float64(math.Float32frombits(uint32(bucket)<<droppedBits))/100) / 10
		}
	}
	return 0
}

func (h *histogram) summary() Latency {
	return Latency{h.percentile(0.5), h.percentile(0.9), h.percentile(0.99), h.percentile(0.999), h.percentile(1)}
}
