package bench

import "slices"

// Subject says what a figure is of.
type Subject struct {
	What string `json:"what"`           // the work, such as "downlink"
	Who  string `json:"who"`            // the contestant
	Size int    `json:"size,omitempty"` // keys, sessions or nodes
	Unit string `json:"unit"`
	// Baseline is another Who, of the same What, Size and Unit.
	Baseline string `json:"baseline,omitempty"`
}

// Figure sums up the rounds of one measurement.
type Figure struct {
	Subject
	Median float64 `json:"median"`
	Least  float64 `json:"least"`
	Most   float64 `json:"most"`
	Rounds int     `json:"rounds"`
	// Ratio is the median, over the rounds, of the value over the baseline's.
	Ratio float64 `json:"ratio,omitempty"`
	// SIMD names the vector instructions that Bricks' tables used.
	SIMD string `json:"simd,omitempty"`
}

// Sheet collects values round by round. The zero value is empty.
type Sheet struct {
	subjects []Subject
	rounds   map[Subject][]float64
}

// Add notes one round's value.
func (s *Sheet) Add(subject Subject, value float64) {
	if s.rounds == nil {
		s.rounds = map[Subject][]float64{}
	}
	if s.rounds[subject] == nil {
		s.subjects = append(s.subjects, subject)
	}
	s.rounds[subject] = append(s.rounds[subject], value)
}

// Figures lists the subjects in the order in which they first came.
func (s *Sheet) Figures() (figures []Figure) {
	for _, subject := range s.subjects {
		own := s.rounds[subject]
		figure := Figure{Subject: subject, Median: median(own), Least: slices.Min(own), Most: slices.Max(own), Rounds: len(own)}
		if theirs := s.baselineOf(subject); len(theirs) == len(own) && !slices.Contains(theirs, 0) {
			figure.Ratio = medianRatio(own, theirs)
		} else {
			figure.Baseline = ""
		}
		figures = append(figures, figure)
	}
	return figures
}

func (s *Sheet) baselineOf(subject Subject) []float64 {
	for _, other := range s.subjects {
		if other != subject && other == (Subject{subject.What, subject.Baseline, subject.Size, subject.Unit, other.Baseline}) {
			return s.rounds[other]
		}
	}
	return nil
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func medianRatio(own, theirs []float64) float64 {
	ratios := make([]float64, len(own))
	for i := range own {
		ratios[i] = own[i] / theirs[i]
	}
	return median(ratios)
}
