// Package drill puts a cluster through a fault or a planned operation, and reports what that cost.
//
// A caller takes a [Drill] from [All] or [Find], and calls [Drill.Run] on a [lab.Testbed]. Run creates
// sessions, starts traffic in which every packet is checked, takes the drill's steps, and waits until the
// cluster is healthy again. Meanwhile it deletes and re-creates sessions, which is called churn. The
// [Report] gives the outage and the losses, and says whether the cluster passed.
//
// The node that a drill harms is its victim. Bystanders are the packets that neither enter the cluster by
// the victim nor belong to its sessions. Every drill fails if an acknowledged session is lost, if a packet
// is altered, duplicated or sent into the wrong tunnel, or if packets are still lost afterwards.
//
// To add a drill, write a function of its steps in drills.go, and list it in All. The function must leave
// the cluster able to become healthy.
package drill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/sim"
)

const (
	// waitTimeout bounds each wait for the cluster.
	waitTimeout = 3 * time.Minute
	// steadyDuration is how long traffic runs undisturbed before the fault, and between steps.
	steadyDuration = 400 * time.Millisecond
)

// Drill describes one fault or planned operation to put a cluster through.
type Drill struct {
	Name    string `json:"name"`
	Summary string `json:"summary"`
	// Lossless drills are planned operations, and fail if a packet is lost.
	Lossless bool `json:"lossless"`

	needsLab        bool             // it needs real processes in network namespaces, not an in-process cluster
	minNodes        int              // the fewest nodes that it can run on; 0 means 3
	checkBystanders bool             // it fails if a packet is lost that neither entered by the victim nor belonged to its sessions
	fixedSessions   bool             // there is no churn: no sessions are deleted and re-created during the drill
	overPFCP        bool             // a simulated SMF makes the sessions, in place of the API
	prepare         func(*execution) // optional steps before the traffic starts
	run             func(*execution) // the steps taken under traffic
}

// Options adjust a drill.
type Options struct {
	Traffic sim.Options
	// Victim is the node that the fault hits. The default is the second node. Some drills choose their own.
	Victim string
	// MaxOutage, if set, fails a drill whose outage is longer.
	MaxOutage time.Duration
	// KeepSessions leaves the drill's sessions in the cluster.
	KeepSessions bool
	// OnEvent, if set, is called for each step as it happens.
	OnEvent func(Event)
}

// Find returns the drill with a name.
func Find(name string) (Drill, error) {
	if i := slices.IndexFunc(All, func(d Drill) bool { return d.Name == name }); i >= 0 {
		return All[i], nil
	}
	return Drill{}, fmt.Errorf("there is no drill %q; `epcsim drill --list` shows them", name)
}

// Run carries out the drill. It returns an error only if it could not do so; the
// report says whether the cluster passed.
func (d Drill) Run(ctx context.Context, testbed lab.Testbed, options Options) (report Report, err error) {
	e := &execution{ctx: ctx, testbed: testbed, options: options, report: Report{Drill: d.Name, Summary: d.Summary, Failures: []string{}}}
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
	defer func() { e.observer.Close() }()
	e.setVictim(cmp.Or(options.Victim, nodes[1]))
	e.awaitHealthy()
	if d.prepare != nil {
		d.prepare(e)
	}
	options.Traffic.Timeline = true
	if d.fixedSessions {
		options.Traffic.Churn = 0
	}
	if d.overPFCP {
		options.Traffic.PFCP.Gateway = lab.PFCP
		options.Traffic.PFCP.Threshold = usageThreshold
		e.report.PFCP = &PFCP{}
	}
	if e.err == nil {
		e.load, e.err = sim.NewLoad(ctx, testbed, options.Traffic)
	}
	if e.err != nil {
		return report, e.err
	}
	e.report.Nodes = len(nodes)
	e.report.Sessions = options.Traffic.Sessions
	e.ids = e.load.IDs()
	e.runUnderTraffic(d)
	e.checkAfterwards()
	// PFCP sessions are always deleted, because the deletion response carries the final usage report.
	deleteSessions := e.err == nil && (d.overPFCP || !options.KeepSessions)
	err = e.load.Close(deleteSessions)
	if e.err == nil {
		e.evaluate(d)
	}
	return e.report, errors.Join(e.err, err)
}
