package drill

import (
	"fmt"

	"github.com/bricks/bricks/internal/testbed/sim"
)

// usageThreshold is each URR's volume threshold, in bytes. It is low enough for usage
// reports to be under way when a node dies.
const usageThreshold = 4000

// PFCP is the part of a report that the simulated SMF observed.
type PFCP struct {
	sim.Signalling
	// Repeated counts the requests that were answered before a kill, and sent again after it.
	// SameAnswers counts the repeats that got the same response as the first time.
	Repeated    int        `json:"repeated"`
	SameAnswers int        `json:"same_answers"`
	Paging      sim.Paging `json:"paging"`
}

// killUnderSMF kills and restarts every node in turn, including the node that has the
// PFCP address. Each node stays dead until the other nodes have answered the SMF.
func killUnderSMF(e *execution) {
	smf, seen := e.load.SMF, e.report.PFCP
	e.do(func() (err error) {
		e.idleUEs, err = smf.EstablishIdleUEs(e.ctx)
		return err
	})
	for _, name := range e.testbed.Nodes() {
		var answered *sim.AnsweredRequests // these are retransmitted after the kill
		e.setVictim(name)
		e.do(func() (err error) {
			answered, err = smf.SendRequestsToRepeat(e.ctx)
			return err
		})
		e.kill(name)
		e.do(func() error {
			repeated, same, err := answered.Repeat(e.ctx)
			seen.Repeated, seen.SameAnswers = seen.Repeated+repeated, seen.SameAnswers+same
			return err
		})
		e.do(func() error { return smf.Heartbeat(e.ctx) })
		e.logEvent("the SMF is answered")
		e.letTrafficRun()
		e.start(name)
		e.awaitHealthy()
	}
}

// pageIdleUEs sends a downlink packet to each idle UE, and records how many were paged and reached.
func (e *execution) pageIdleUEs() {
	e.do(func() (err error) {
		e.report.PFCP.Paging, err = e.idleUEs.Page(e.ctx)
		return err
	})
}

// evaluatePFCP adds the SMF's observations, and the failures among them, to the report.
func (e *execution) evaluatePFCP() {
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
