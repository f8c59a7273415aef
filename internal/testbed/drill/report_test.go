package drill

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/bricks/bricks/internal/testbed/sim"
	"github.com/bricks/bricks/internal/testbed/testbrowser"
)

// timeline makes a millisecond's bucket of each character: '.' has no loss, 'x' has some, and a space has no packets.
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
		r.findOutages()
		if !slices.Equal(r.Outages, want) {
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
		e := &execution{report: Report{Result: sim.Result{Tally: clean}, Afterwards: clean}}
		harm(&e.report)
		e.evaluate(Drill{Lossless: true})
		if e.report.Passed != (want == "") || !strings.Contains(strings.Join(e.report.Failures, ""), want) {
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

func TestThePageInABrowser(t *testing.T) {
	whole := strings.Repeat(".", 900)
	r := Report{Drill: "kill", Result: sim.Result{Timeline: timeline(whole + "xxxx" + whole)}, Events: []Event{{900, "<script>"}}}
	r.Failures = []string{strings.Repeat("w", 100)}
	r.findOutages()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _ = r.WriteHTML(w) }))
	defer server.Close()
	tab := testbrowser.Open(t, server.URL)
	for expression, want := range map[string]any{
		`document.querySelector("ol li").innerText.endsWith("<script>")`:            true,
		`document.scripts.length + performance.getEntriesByType("resource").length`: 0.0,
		// Half the packets were lost, so the line dips by half of the plot.
		`document.querySelectorAll("polyline")[1].getBBox().height`: plotHeight / 2.0,
	} {
		if got := tab.Eval(expression); got != want {
			t.Errorf("%s is %v, want %v", expression, got, want)
		}
	}
	tab.CheckLayout("drill")
	if len(tab.Errors) > 0 {
		t.Error(tab.Errors)
	}
}
