package drill

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
)

// execution is the state of one run of a drill. Its steps do nothing once a step has
// failed, so a drill reads as a list of steps with no error checks.
type execution struct {
	ctx     context.Context
	testbed lab.Testbed
	lab     *lab.Lab // nil if the testbed is an in-process cluster
	options Options
	victim  string // the node that the fault hits
	// observer is an API client of a node other than the victim.
	observer *client.Client
	load     *sim.Load    // the sessions
	traffic  *sim.Traffic // nil until the packets start
	idleUEs  *sim.IdleUEs // the UEs to page at the end; only kill-pfcp has any
	ids      []string     // the sessions' IDs at the start, before any is deleted and re-created
	report   Report
	faultAt  time.Duration // when the first step was taken, since the traffic started
	err      error         // why the drill could not go on
}

// setVictim names the victim, and connects the observer to another node.
func (e *execution) setVictim(victim string) {
	if e.observer != nil {
		e.observer.Close()
	}
	others := slices.DeleteFunc(e.testbed.Nodes(), func(name string) bool { return name == victim })
	// New fails only for a malformed address.
	e.observer, _ = client.New(lab.Servers(others[:1]), e.testbed.DialAPI)
	e.victim = victim
}

// runUnderTraffic takes the drill's steps while packets flow, and puts the packet counts in the report.
func (e *execution) runUnderTraffic(d Drill) {
	// Bystanders are packets that neither enter by the victim nor belong to its sessions. A tap tells them apart.
	var tap *sim.Tap
	if d.checkBystanders && e.lab != nil {
		devices, err := e.lab.OpenTap(e.victim)
		e.err = err
		if err != nil {
			return
		}
		tap = e.load.NewTap(e.victim, devices)
	}
	e.traffic = e.load.Start(e.ctx)
	e.letTrafficRun()
	d.run(e)
	e.awaitHealthy()
	e.logEvent("the cluster is healthy")
	e.letTrafficRun()

	result, err := e.traffic.Stop()
	e.report.Result = result
	e.err = cmp.Or(e.err, err)
	if tap != nil {
		bystanders, err := tap.Bystanders()
		e.report.Bystanders = &bystanders
		e.err = cmp.Or(e.err, err)
	}
}

// checkAfterwards looks for lasting damage: lost sessions, sessions that no longer
// forward, and forwarding tables that differ from the stored sessions.
func (e *execution) checkAfterwards() {
	if e.idleUEs != nil {
		e.pageIdleUEs()
	}
	e.do(func() (err error) {
		e.report.SessionsLost, err = e.load.Missing(e.ctx)
		return err
	})
	e.do(func() error {
		e.report.Afterwards = e.load.Sweep(e.ctx)
		ctx, cancel := context.WithTimeout(e.ctx, waitTimeout)
		defer cancel()
		response, err := e.observer.Verify(ctx, &api.VerifyRequest{})
		e.report.Failures = append(e.report.Failures, response.GetDifferences()...)
		return err
	})
}

// evaluate lists the report's failures, and decides whether the cluster passed.
func (e *execution) evaluate(d Drill) {
	r := &e.report
	r.findOutages()
	r.failIf(r.Delivered == 0, "no packet was delivered")
	r.failIf(r.SessionsLost > 0, "%d acknowledged sessions were lost", r.SessionsLost)
	r.failIf(r.Wrong > 0, "%d packets were altered, duplicated or in the wrong tunnel", r.Wrong)
	r.failIf(!r.Afterwards.Clean(), "afterwards, %d packets were lost and %d wrong", r.Afterwards.Lost, r.Afterwards.Wrong)
	r.failIf(d.Lossless && r.Lost > 0, "%d packets were lost in a planned operation", r.Lost)
	if r.Bystanders != nil {
		r.failIf(r.Bystanders.Lost > 0, "%d packets were lost that neither entered by %s nor belonged to it", r.Bystanders.Lost, e.victim)
	}
	r.failIf(
		e.options.MaxOutage > 0 && r.OutageMS > e.options.MaxOutage.Milliseconds(),
		"the outage was longer than %v",
		e.options.MaxOutage,
	)
	if d.overPFCP {
		e.evaluatePFCP()
	}
	r.Passed = len(r.Failures) == 0
}

// do takes a step, unless an earlier step has failed or the context has ended. It keeps the first error.
func (e *execution) do(step func() error) {
	e.err = cmp.Or(e.err, e.ctx.Err())
	if e.err == nil {
		err := step() // it may call do, and so set e.err
		e.err = cmp.Or(e.err, err)
	}
}

// logEvent adds an event to the report. It does nothing before the traffic starts, or after a failure.
func (e *execution) logEvent(format string, args ...any) {
	if e.err != nil || e.traffic == nil {
		return
	}
	event := Event{AtMS: e.traffic.Elapsed().Milliseconds(), Text: fmt.Sprintf(format, args...)}
	e.report.Events = append(e.report.Events, event)
	if e.options.OnEvent != nil {
		e.options.OnEvent(event)
	}
}

// logAndDo logs a step and takes it. The first such step under traffic is the fault, from which recovery is timed.
func (e *execution) logAndDo(step func() error, format string, args ...any) {
	e.logEvent(format, args...)
	if e.faultAt == 0 && e.traffic != nil {
		e.faultAt = e.traffic.Elapsed()
	}
	e.do(step)
}

func (e *execution) sleep(d time.Duration) {
	e.do(func() error {
		select {
		case <-time.After(d):
		case <-e.ctx.Done():
		}
		return nil
	})
}

func (e *execution) letTrafficRun() { e.sleep(steadyDuration) }

// await polls the cluster's status until accept returns true. The text in what names the goal in an error.
func (e *execution) await(what string, accept func(*api.Status) bool) (status *api.Status) {
	e.do(func() (err error) {
		ctx, cancel := context.WithTimeout(e.ctx, waitTimeout)
		defer cancel()
		status, err = e.observer.Await(ctx, accept)
		if err != nil {
			return fmt.Errorf("until %s: %w", what, err)
		}
		return nil
	})
	return status
}

// awaitHealthy waits until the cluster is healthy, and no node answers for another's addresses any more.
func (e *execution) awaitHealthy() *api.Status {
	status := e.await("the cluster is healthy", func(s *api.Status) bool {
		return s.Healthy && !slices.ContainsFunc(s.Nodes, func(n *api.NodeStatus) bool { return !lab.Forwards(n.Name)(s) })
	})
	e.recordRedundancy()
	return status
}

// awaitRepair waits until the other nodes have made new copies of all the state that the victim held.
func (e *execution) awaitRepair() {
	e.await("the cluster is redundant without "+e.victim, func(s *api.Status) bool {
		return s.Redundant && s.Node(e.victim).GetState() != api.StateServing
	})
	e.recordRedundancy()
	e.logEvent("every session has all its copies again")
	e.letTrafficRun()
}

// recordRedundancy records how long after the fault the cluster was first fully redundant again.
func (e *execution) recordRedundancy() {
	if e.faultAt != 0 && e.report.RedundantAfterMS == 0 {
		e.report.RedundantAfterMS = (e.traffic.Elapsed() - e.faultAt).Milliseconds()
	}
}
