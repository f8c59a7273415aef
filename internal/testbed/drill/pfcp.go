package drill

import (
	"fmt"

	"github.com/bricks/bricks/internal/testbed/sim"
)

// usageThreshold is low enough for usage reports to be under way when a node dies.
const usageThreshold = 4000

// PFCP is what an SMF saw of a drill.
type PFCP struct {
	sim.Signalling
	// Repeated counts the requests that were sent again after a kill, and SameAnswers
	// those that were answered as before it.
	Repeated    int        `json:"repeated"`
	SameAnswers int        `json:"same_answers"`
	Paging      sim.Paging `json:"paging"`
}

// killUnderSMF spares no node, so it also kills whichever has the PFCP address. Each
// stays dead until the others have answered the SMF.
func killUnderSMF(e *exercise) {
	smf, seen := e.load.SMF, e.report.PFCP
	e.do(func() (err error) {
		e.sleepers, err = smf.Sleep(e.ctx)
		return err
	})
	for _, name := range e.testbed.Nodes() {
		var answered *sim.Exchanges
		e.choose(name)
		e.do(func() (err error) {
			answered, err = smf.Exchange(e.ctx)
			return err
		})
		e.kill(name)
		e.do(func() error {
			repeated, same, err := answered.Repeat(e.ctx)
			seen.Repeated, seen.SameAnswers = seen.Repeated+repeated, seen.SameAnswers+same
			return err
		})
		e.do(func() error { return smf.Heartbeat(e.ctx) })
		e.note("the SMF is answered")
		e.steady()
		e.start(name)
		e.awaitHealthy()
	}
}

func (e *exercise) page() {
	e.do(func() (err error) {
		e.report.PFCP.Paging, err = e.sleepers.Page(e.ctx)
		return err
	})
}

func (e *exercise) judgePFCP() {
	r, seen := &e.report, e.report.PFCP
	seen.Signalling = e.load.SMF.Result()
	r.Failures = append(r.Failures, seen.Faults()...)
	r.failIf(seen.SameAnswers < seen.Repeated, "%d repeated requests got another answer", seen.Repeated-seen.SameAnswers)
	r.failIf(seen.Paging.Delivered < seen.Paging.Idle, "of %d idle subscribers, %d were paged and %d got their packet",
		seen.Paging.Idle, seen.Paging.Paged, seen.Paging.Delivered)
}

func (p *PFCP) figures() []Figure {
	figures := []Figure{
		{"PFCP requests", fmt.Sprintf("%d, %d sent again; the slowest took %.0f ms", p.Requests, p.Retransmitted, p.SlowestMS)},
		{"repeats answered alike", fmt.Sprintf("%d of %d", p.SameAnswers, p.Repeated)},
		{"idle subscribers reached", fmt.Sprintf("%d of %d", p.Paging.Delivered, p.Paging.Idle)},
	}
	if p.Usage != nil {
		figures = append(figures, Figure{"usage", p.Usage.String()})
	}
	return figures
}
