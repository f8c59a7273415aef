package drill

import (
	"fmt"
	"io"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/testbed/sim"
)

// outageGap is how long traffic must flow without loss for the next loss to start a new outage.
const outageGap = 100 // milliseconds

// Report is the result of a drill: what it cost in packets, sessions and time, and whether the cluster passed.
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
	// RedundantAfterMS runs from the first step until the cluster is fully redundant again.
	RedundantAfterMS int64 `json:"redundant_after_ms"`
	// Bystanders counts the packets that neither entered by the victim (the node that was
	// harmed) nor belonged to its sessions. It is nil if they were not told apart.
	Bystanders *sim.Tally `json:"bystanders,omitempty"`
	// PFCP is nil unless an SMF made the sessions.
	PFCP *PFCP `json:"pfcp,omitempty"`
	// Afterwards counts a final check, which sends one uplink and one downlink packet for every session.
	Afterwards sim.Tally `json:"afterwards"`
	Events     []Event   `json:"events"`
}

func (r *Report) failIf(failed bool, format string, args ...any) {
	if failed {
		r.Failures = append(r.Failures, fmt.Sprintf(format, args...))
	}
}

// Event is a step of a drill, with its time since the traffic started.
type Event struct {
	AtMS int64  `json:"at_ms"`
	Text string `json:"text"`
}

func (e Event) String() string {
	return fmt.Sprintf("%8.3f s  %s", float64(e.AtMS)/1000, cli.Sanitize(e.Text))
}

// Outage is a stretch of loss. It runs, by the sender's clock, from the first packet that
// was lost or came a second late, until a packet gets through after the last such packet.
type Outage struct {
	AtMS     int64 `json:"at_ms"`
	LengthMS int64 `json:"length_ms"`
}

// findOutages sets Outages and OutageMS from the timeline, which has a bucket for each millisecond.
func (r *Report) findOutages() {
	r.Outages = []Outage{}
	open := false
	for ms, bucket := range r.Timeline {
		at := int64(ms)
		lossy := bucket.OnTime < bucket.Sent
		last := len(r.Outages) - 1
		if lossy && !open && (last < 0 || at-r.Outages[last].AtMS-r.Outages[last].LengthMS > outageGap) {
			r.Outages = append(r.Outages, Outage{AtMS: at})
			last++
		}
		// Until a later packet gets through, nothing shows that the outage is over.
		open = lossy || open && bucket.Sent == 0
		if open {
			r.Outages[last].LengthMS = at + 1 - r.Outages[last].AtMS
			r.OutageMS = max(r.OutageMS, r.Outages[last].LengthMS)
		}
	}
}

// Figure is one line of a report.
type Figure struct{ Name, Value string }

// Figures returns the report's results, formatted for people to read.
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

// Verdict returns "passed" or "FAILED".
func (r Report) Verdict() string {
	if r.Passed {
		return "passed"
	}
	return "FAILED"
}

// WriteText writes the verdict, the failures and the figures. A tab separates each figure from its name.
func (r Report) WriteText(w io.Writer) {
	fmt.Fprintf(w, "\ndrill %s %s\n", r.Drill, r.Verdict())
	for _, failure := range r.Failures {
		fmt.Fprintln(w, "  "+cli.Sanitize(failure))
	}
	for _, figure := range r.Figures() {
		fmt.Fprintf(w, "%s\t%s\n", figure.Name, figure.Value)
	}
}
