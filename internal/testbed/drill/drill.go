// Package drill puts a cluster through faults under checked traffic and churn,
// and reports what that cost.
package drill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
)

const (
	// patience bounds each wait for the cluster.
	patience = 3 * time.Minute
	// steadyFor is how much traffic is sent before the fault, and after each step.
	steadyFor = 400 * time.Millisecond
)

// Drill is one kind of trouble.
type Drill struct {
	Name    string `json:"name"`
	Summary string `json:"summary"`
	// Lossless drills are planned operations, and fail if a packet is lost.
	Lossless bool `json:"lossless"`

	needsLab   bool
	minNodes   int
	bystanders bool // whether others' packets must come through untouched
	noChurn    bool
	overPFCP   bool            // whether an SMF makes the sessions
	prepare    func(*exercise) // before the traffic starts
	run        func(*exercise)
}

// Options adjust a drill.
type Options struct {
	Traffic sim.Options
	// Victim is the node that suffers. If empty, the drill chooses.
	Victim string
	// MaxOutage, if set, fails a drill whose outage is longer.
	MaxOutage time.Duration
	// KeepSessions leaves the drill's sessions in the cluster.
	KeepSessions bool
	// Tell, if set, hears of each event as it happens.
	Tell func(Event)
}

// Find returns the drill with a name.
func Find(name string) (Drill, error) {
	if i := slices.IndexFunc(All, func(d Drill) bool { return d.Name == name }); i >= 0 {
		return All[i], nil
	}
	return Drill{}, fmt.Errorf("there is no drill %q; `epcsim drill --list` shows them", name)
}

// exercise is a drill under way. Its steps do nothing once one has failed, so a
// drill reads as a plain list of them.
type exercise struct {
	ctx     context.Context
	testbed lab.Testbed
	lab     *lab.Lab // nil in process
	options Options
	victim  string
	// witness calls a node that the drill leaves alone.
	witness  *client.Client
	load     *sim.Load
	traffic  *sim.Traffic
	sleepers *sim.Sleepers // only over PFCP
	ids      []string      // of the sessions, as they began
	report   Report
	faultAt  time.Duration
	err      error
}

// Run returns an error if the drill could not be carried out. Whether the cluster
// passed it is in the report.
func (d Drill) Run(ctx context.Context, testbed lab.Testbed, options Options) (report Report, err error) {
	e := &exercise{ctx: ctx, testbed: testbed, options: options, report: Report{Drill: d.Name, Summary: d.Summary, Failures: []string{}}}
	e.lab, _ = testbed.(*lab.Lab)
	nodes := testbed.Nodes()
	switch least := cmp.Or(d.minNodes, 3); {
	case d.needsLab && e.lab == nil:
		return report, fmt.Errorf("the drill %s needs the namespace lab: run it as root, or allow user namespaces", d.Name)
	case len(nodes) < least:
		return report, fmt.Errorf("the drill %s needs at least %d nodes", d.Name, least)
	case options.Victim != "" && !slices.Contains(nodes, options.Victim):
		return report, fmt.Errorf("there is no node %q; there are %s", options.Victim, strings.Join(nodes, ", "))
	}
	defer func() { e.witness.Close() }()
	e.choose(cmp.Or(options.Victim, nodes[1]))
	e.awaitHealthy()
	if d.prepare != nil {
		d.prepare(e)
	}
	if options.Traffic.Timeline = true; d.noChurn {
		options.Traffic.Churn = 0
	}
	if d.overPFCP {
		options.Traffic.PFCP.Gateway, options.Traffic.PFCP.Threshold, e.report.PFCP = lab.PFCP, usageThreshold, &PFCP{}
	}
	if e.err == nil {
		e.load, e.err = sim.NewLoad(ctx, testbed, options.Traffic)
	}
	if e.err != nil {
		return report, e.err
	}
	e.report.Nodes, e.report.Sessions, e.ids = len(nodes), options.Traffic.Sessions, e.load.IDs()
	e.underTraffic(d)
	e.inspect()
	// An SMF gets the last of the usage by deleting.
	err = e.load.Close(e.err == nil && (d.overPFCP || !options.KeepSessions))
	if e.err == nil {
		e.judge(d)
	}
	return e.report, errors.Join(e.err, err)
}

func (e *exercise) choose(victim string) {
	if e.witness != nil {
		e.witness.Close()
	}
	others := slices.DeleteFunc(e.testbed.Nodes(), func(name string) bool { return name == victim })
	// New fails only for a malformed address.
	e.witness, _ = client.New(lab.Servers(others[:1]), e.testbed.DialAPI)
	e.victim = victim
}

func (e *exercise) underTraffic(d Drill) {
	var tap *sim.Tap
	if d.bystanders && e.lab != nil {
		devices, err := e.lab.OpenTap(e.victim)
		if e.err = err; err != nil {
			return
		}
		tap = e.load.NewTap(e.victim, devices)
	}
	e.traffic = e.load.Start(e.ctx)
	e.steady()
	d.run(e)
	e.awaitHealthy()
	e.note("the cluster is healthy")
	e.steady()

	result, err := e.traffic.Stop()
	e.report.Result, e.err = result, cmp.Or(e.err, err)
	if tap != nil {
		bystanders, err := tap.Bystanders()
		e.report.Bystanders, e.err = &bystanders, cmp.Or(e.err, err)
	}
}

// inspect looks for lasting damage.
func (e *exercise) inspect() {
	if e.sleepers != nil {
		e.page()
	}
	e.do(func() (err error) {
		e.report.SessionsLost, err = e.load.Missing(e.ctx)
		return err
	})
	e.do(func() error {
		e.report.Afterwards = e.load.Sweep(e.ctx)
		ctx, cancel := context.WithTimeout(e.ctx, patience)
		defer cancel()
		response, err := e.witness.Verify(ctx, &api.VerifyRequest{})
		e.report.Failures = append(e.report.Failures, response.GetDifferences()...)
		return err
	})
}

func (e *exercise) judge(d Drill) {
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
		e.judgePFCP()
	}
	r.Passed = len(r.Failures) == 0
}

func (e *exercise) do(step func() error) {
	if e.err = cmp.Or(e.err, e.ctx.Err()); e.err == nil {
		err := step() // which may take steps of its own
		e.err = cmp.Or(e.err, err)
	}
}

func (e *exercise) note(format string, args ...any) {
	if e.err != nil || e.traffic == nil {
		return
	}
	event := Event{e.traffic.Elapsed().Milliseconds(), fmt.Sprintf(format, args...)}
	if e.report.Events = append(e.report.Events, event); e.options.Tell != nil {
		e.options.Tell(event)
	}
}

// act notes a step and takes it. The first is the fault, from which times are counted.
func (e *exercise) act(step func() error, format string, args ...any) {
	e.note(format, args...)
	if e.faultAt == 0 && e.traffic != nil {
		e.faultAt = e.traffic.Elapsed()
	}
	e.do(step)
}

func (e *exercise) hold(d time.Duration) {
	e.do(func() error {
		select {
		case <-time.After(d):
		case <-e.ctx.Done():
		}
		return nil
	})
}

func (e *exercise) steady() { e.hold(steadyFor) }

func (e *exercise) await(what string, accept func(*api.Status) bool) (status *api.Status) {
	e.do(func() (err error) {
		ctx, cancel := context.WithTimeout(e.ctx, patience)
		defer cancel()
		if status, err = e.witness.Await(ctx, accept); err != nil {
			return fmt.Errorf("until %s: %w", what, err)
		}
		return nil
	})
	return status
}

// awaitHealthy also waits until every node has its own addresses back.
func (e *exercise) awaitHealthy() *api.Status {
	status := e.await("the cluster is healthy", func(s *api.Status) bool {
		return s.Healthy && !slices.ContainsFunc(s.Nodes, func(n *api.NodeStatus) bool { return !lab.Forwards(n.Name)(s) })
	})
	e.reachedRedundancy()
	return status
}

// awaitRepair waits until the other nodes have made up for the victim.
func (e *exercise) awaitRepair() {
	e.await("the cluster is redundant without "+e.victim, func(s *api.Status) bool {
		return s.Redundant && s.Node(e.victim).GetState() != api.StateServing
	})
	e.reachedRedundancy()
	e.note("every session has all its copies again")
	e.steady()
}

func (e *exercise) reachedRedundancy() {
	if e.faultAt != 0 && e.report.RedundantAfterMS == 0 {
		e.report.RedundantAfterMS = (e.traffic.Elapsed() - e.faultAt).Milliseconds()
	}
}
