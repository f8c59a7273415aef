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

// histogram counts delays. A delay's bucket is the top bits of its float32 form: the
// exponent, and six bits of the mantissa.
type histogram struct {
	counts [1 << (8 + 6)]uint64
	total  uint64
}

// droppedBits is how many low bits of the mantissa a bucket ignores.
const droppedBits = 23 - 6

func (h *histogram) add(delay time.Duration) {
	h.counts[math.Float32bits(float32(delay))>>droppedBits]++
	h.total++
}

// percentile returns the delay, in microseconds, that a fraction of the delays do not exceed.
func (h *histogram) percentile(fraction float64) float64 {
	rank, seen := uint64(math.Ceil(fraction*float64(h.total))), uint64(0)
	for bucket, count := range h.counts {
		seen += count
		if seen >= rank {
			nanoseconds := float64(math.Float32frombits(uint32(bucket) << droppedBits))
			return math.Round(nanoseconds/100) / 10 // microseconds, to one decimal place
		}
	}
	return 0
}

func (h *histogram) summary() Latency {
	return Latency{P50: h.percentile(0.5), P90: h.percentile(0.9), P99: h.percentile(0.99), P999: h.percentile(0.999), Max: h.percentile(1)}
}
