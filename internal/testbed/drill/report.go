package drill

import (
	"fmt"
	"io"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/testbed/sim"
)

// outageGap is how long traffic must be whole for an outage to be over.
const outageGap = 100 // milliseconds

// Report is what a drill cost.
type Report struct {
	Drill    string   `json:"drill"`
	Summary  string   `json:"summary"`
	Passed   bool     `json:"passed"`
	Failures []string `json:"failures"`
	Nodes    int      `json:"nodes"`
	Sessions int      `json:"sessions"`

	sim.Result
	// OutageMS is the longest of Outages.
	OutageMS     int64    `json:"outage_ms"`
	Outages      []Outage `json:"outages"`
	SessionsLost int      `json:"sessions_lost"`
	// RedundantAfterMS runs from the first step until every session has all its copies.
	RedundantAfterMS int64 `json:"redundant_after_ms"`
	// Bystanders are the packets that neither entered by the victim nor belonged to it.
	Bystanders *sim.Tally `json:"bystanders,omitempty"`
	// PFCP is nil unless an SMF made the sessions.
	PFCP *PFCP `json:"pfcp,omitempty"`
	// Afterwards is one packet each way for every session, once all is over.
	Afterwards sim.Tally `json:"afterwards"`
	Events     []Event   `json:"events"`
}

func (r *Report) failIf(failed bool, format string, args ...any) {
	if failed {
		r.Failures = append(r.Failures, fmt.Sprintf(format, args...))
	}
}

// Event is a step of a drill.
type Event struct {
	AtMS int64  `json:"at_ms"`
	Text string `json:"text"`
}

func (e Event) String() string {
	return fmt.Sprintf("%8.3f s  %s", float64(e.AtMS)/1000, cli.Text(e.Text))
}

// Outage runs, by the sender's clock, from the first packet that was lost, or
// a second late, to the first packet after the last such one.
type Outage struct {
	AtMS     int64 `json:"at_ms"`
	LengthMS int64 `json:"length_ms"`
}

func (r *Report) findOutages() {
	r.Outages = []Outage{}
	open := false
	for ms, bucket := range r.Timeline {
		at, lossy, last := int64(ms), bucket.OnTime < bucket.Sent, len(r.Outages)-1
		if lossy && !open && (last < 0 || at-r.Outages[last].AtMS-r.Outages[last].LengthMS > outageGap) {
			r.Outages, last = append(r.Outages, Outage{AtMS: at}), last+1
		}
		// Until a later packet gets through, nothing shows that the outage is over.
		if open = lossy || open && bucket.Sent == 0; open {
			r.Outages[last].LengthMS = at + 1 - r.Outages[last].AtMS
			r.OutageMS = max(r.OutageMS, r.Outages[last].LengthMS)
		}
	}
}

// Figure is one line of a report.
type Figure struct{ Name, Value string }

// Figures are the report's results for people.
func (r Report) Figures() []Figure {
	figures := []Figure{
		{"outage", fmt.Sprintf("%d ms", r.OutageMS)},
		{"packets lost", fmt.Sprintf("%d of %d", r.Lost, r.Sent)},
		{"longest delay", fmt.Sprintf("%.1f ms", r.Latency.Max/1000)},
		{"packets wrong", fmt.Sprint(r.Wrong)},
		{"sessions lost", fmt.Sprintf("%d of %d", r.SessionsLost, r.Sessions)},
		{"fully redundant after", fmt.Sprintf("%.1f s", float64(r.RedundantAfterMS)/1000)},
		{"sessions replaced meanwhile", fmt.Sprintf("%d; the slowest write took %.0f ms", r.Churned, r.SlowestWriteMS)},
	}
	if len(r.Outages) > 1 {
		figures[0].Value += fmt.Sprintf(", the longest of %d", len(r.Outages))
	}
	if r.Bystanders != nil {
		figures = append(figures, Figure{"bystanders' packets lost", fmt.Sprintf("%d of %d", r.Bystanders.Lost, r.Bystanders.Sent)})
	}
	if r.PFCP != nil {
		figures = append(figures, r.PFCP.figures()...)
	}
	return figures
}

// Verdict is one word.
func (r Report) Verdict() string {
	if r.Passed {
		return "passed"
	}
	return "FAILED"
}

// WriteText writes the figures, separated from their names by tabs.
func (r Report) WriteText(w io.Writer) {
	fmt.Fprintf(w, "\ndrill %s %s\n", r.Drill, r.Verdict())
	for _, failure := range r.Failures {
		fmt.Fprintln(w, "  "+cli.Text(failure))
	}
	for _, figure := range r.Figures() {
		fmt.Fprintf(w, "%s\t%s\n", figure.Name, figure.Value)
	}
}
