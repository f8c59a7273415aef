package drill

import (
	"slices"
	"strings"
	"testing"

	"github.com/bricks/bricks/internal/sim"
)

// timeline reads a millisecond from each character: whole, lossy or idle.
func timeline(text string) (buckets []sim.Bucket) {
	for _, c := range text {
		buckets = append(buckets, map[rune]sim.Bucket{'.': {Sent: 2, OnTime: 2}, 'x': {Sent: 2, OnTime: 1}}[c])
	}
	return buckets
}

func TestOutages(t *testing.T) {
	for text, want := range map[string][]Outage{
		"..  ..":                              {},
		"..xx.x..":                            {{2, 4}},
		".x   .":                              {{1, 4}},
		"x" + strings.Repeat(".", 150) + "xx": {{0, 1}, {151, 2}},
	} {
		r := Report{Result: sim.Result{Timeline: timeline(text)}}
		if r.findOutages(); !slices.Equal(r.Outages, want) {
			t.Errorf("%q: got %v, want %v", text, r.Outages, want)
		}
	}
}

func TestEachKindOfHarmFailsADrill(t *testing.T) {
	for want, harm := range map[string]func(*Report){
		"":                   func(*Report) {},
		"sessions were lost": func(r *Report) { r.SessionsLost++ },
		"wrong tunnel":       func(r *Report) { r.Wrong++ },
		"planned operation":  func(r *Report) { r.Lost++ },
		"afterwards":         func(r *Report) { r.Afterwards.Lost++ },
		"neither entered":    func(r *Report) { r.Bystanders = &sim.Tally{Lost: 1} },
	} {
		clean := sim.Tally{Sent: 1, Delivered: 1}
		e := &exercise{report: Report{Result: sim.Result{Tally: clean}, Afterwards: clean}}
		harm(&e.report)
		if e.judge(Drill{Lossless: true}); e.report.Passed != (want == "") || !strings.Contains(strings.Join(e.report.Failures, ""), want) {
			t.Errorf("want %q, got %q", want, e.report.Failures)
		}
	}
}

func TestThePageStandsAloneAndShowsTextAsText(t *testing.T) {
	r := Report{Drill: "kill", Result: sim.Result{Timeline: timeline("...xx...")}, Events: []Event{{3, "<script>"}}}
	r.findOutages()
	var page strings.Builder
	if err := r.WriteHTML(&page); err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]int{"<polyline": 2, "&lt;script&gt;": 1, "<script": 0, "http": 0, "ZgotmplZ": 0} {
		if got := strings.Count(page.String(), text); got != want {
			t.Errorf("%q appears %d times, want %d", text, got, want)
		}
	}
}
