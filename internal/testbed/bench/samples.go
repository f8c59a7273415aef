package bench

import (
	"slices"
	"time"
)

// trialsPerRound is how many timed trials a contender gets in a round. Trials are short and
// many, so that a change in the machine's speed affects all contenders alike.
const trialsPerRound = 5

// millionsPerSecond is the unit of the rates of table operations.
const millionsPerSecond = "M/s"

// Subject identifies one measured quantity.
type Subject struct {
	What string `json:"what"`           // the work, such as "downlink"
	Who  string `json:"who"`            // the contender, such as "setsep"
	Size int    `json:"size,omitempty"` // the number of keys, sessions or nodes
	Unit string `json:"unit"`
	// Baseline is the Who of the subject to compare with, which has the same What, Size and Unit.
	Baseline string `json:"baseline,omitempty"`
}

// Figure sums up all the values that were measured for one subject.
type Figure struct {
	Subject
	Median float64 `json:"median"`
	Least  float64 `json:"least"`
	Most   float64 `json:"most"`
	// Rounds is the number of values.
	Rounds int `json:"rounds"`
	// Ratio is the median of the rounds' ratios to the baseline. It is 0 if there is no baseline.
	Ratio float64 `json:"ratio,omitempty"`
	// SIMD names the vector instructions that Bricks' tables used.
	SIMD string `json:"simd,omitempty"`
}

// Samples collects each subject's measured values, round by round. The zero value is empty.
type Samples struct {
	subjects []Subject // in the order of their first values
	values   map[Subject][]float64
}

// Add records one round's value.
func (s *Samples) Add(subject Subject, value float64) {
	if s.values == nil {
		s.values = map[Subject][]float64{}
	}
	if s.values[subject] == nil {
		s.subjects = append(s.subjects, subject)
	}
	s.values[subject] = append(s.values[subject], value)
}

// Figures returns a figure for each subject, in the order in which they were first added.
// A figure keeps its Baseline only if that has as many values, and none of them is 0.
func (s *Samples) Figures() (figures []Figure) {
	for _, subject := range s.subjects {
		values, baseline := s.values[subject], s.baselineValues(subject)
		figure := Figure{Subject: subject, Median: median(values), Least: slices.Min(values), Most: slices.Max(values), Rounds: len(values)}
		if len(baseline) == len(values) && !slices.Contains(baseline, 0) {
			figure.Ratio = medianRatio(values, baseline)
		} else {
			figure.Baseline = ""
		}
		figures = append(figures, figure)
	}
	return figures
}

// baselineValues returns the values of a subject's baseline, or nil. No subject is its own baseline.
func (s *Samples) baselineValues(subject Subject) []float64 {
	for _, other := range s.subjects {
		sameQuantity := other.What == subject.What && other.Size == subject.Size && other.Unit == subject.Unit
		if other != subject && other.Who == subject.Baseline && sameQuantity {
			return s.values[other]
		}
	}
	return nil
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// medianRatio divides each value by the baseline's of the same round, which cancels
// the drift in the machine's speed, and returns the median.
func medianRatio(values, baseline []float64) float64 {
	ratios := make([]float64, len(values))
	for i := range values {
		ratios[i] = values[i] / baseline[i]
	}
	return median(ratios)
}

// perSecond times work, which does count operations, and returns their rate and work's error.
func perSecond(count int, work func() error) (float64, error) {
	begun := time.Now()
	err := work()
	return float64(count) / time.Since(begun).Seconds(), err
}
