package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/tables"
)

// PipelineOptions describe a run of [Pipeline]. The baseline is a node with one worker and the first number
// of sessions. Each other node that is measured, a contender, differs from the baseline in one way.
type PipelineOptions struct {
	Sessions []int // each further number adds a node with so many sessions
	Workers  int   // if above 1, this adds a node with so many workers
	Quotas   bool  // adds a node whose sessions have volume quotas
	// Services, if not 0, adds two nodes with so many services (load-balanced addresses). In one, no service gets any
	// of the traffic. In the other, one service gets all of it.
	Services int

	APISessions bool // uses API sessions, in place of PFCP sessions as Open5GS makes them
	Rounds      int
	Step        func() // is called to show progress
}

// Steps returns how often Step will be called.
func (o PipelineOptions) Steps() int { return len(o.Sessions) + o.Rounds }

// Pipeline measures the uplink and downlink packet rates of a forwarder that handles every packet itself, over the in-memory driver.
func Pipeline(ctx context.Context, o PipelineOptions) ([]Figure, error) {
	contenders, err := o.contenders(ctx)
	if err != nil {
		return nil, err
	}
	runtime.GC()
	var samples Samples
	packets := packetsPerTrial(slices.Max(o.Sessions))
	for trial := range o.Rounds * trialsPerRound {
		for ingress, direction := range directions {
			for _, contender := range contenders {
				mpps, err := contender.measure(port.ID(ingress), packets)
				if err = cmp.Or(err, ctx.Err()); err != nil {
					return nil, fmt.Errorf("%s, %s: %w", contender.name, direction, err)
				}
				samples.Add(Subject{What: direction, Who: contender.name, Unit: "Mpps", Baseline: contenders[0].name}, mpps)
			}
		}
		if trial%trialsPerRound == 0 {
			o.Step()
		}
	}
	return samples.Figures(), nil
}

// pipelineContender is one node. Each of its workers is in a fixture of its own, so that they can run in parallel.
type pipelineContender struct {
	name     string
	fixtures []*memCluster
}

// newPipelineContender returns a node with so many workers, over tables that hold so many sessions.
func newPipelineContender(tables *tables.Tables, sessions, workerCount int) (pipelineContender, error) {
	c := pipelineContender{name: FormatCount(sessions) + " sessions"}
	if workerCount > 1 {
		c.name += fmt.Sprintf(", %d workers", workerCount)
	}
	workers, err := newMemNode(0 /* self */, 1 /* nodes */, workerCount, tables)
	for _, worker := range workers {
		c.fixtures = append(c.fixtures, newMemCluster(sessions, worker))
	}
	return c, err
}

// measure runs one trial on all workers at once, and returns the sum of their rates.
func (c pipelineContender) measure(ingress port.ID, packets int) (mpps float64, err error) {
	results, errs := make([]trialResult, len(c.fixtures)), make([]error, len(c.fixtures))
	var warm, done sync.WaitGroup
	warm.Add(len(c.fixtures))
	for i, fixture := range c.fixtures {
		done.Go(func() {
			errs[i] = fixture.warmUp(ingress)
			warm.Done()
			warm.Wait() // so that the trials start together
			if errs[i] == nil {
				results[i], errs[i] = fixture.runTrial(ingress, packets, fullBurst)
			}
		})
	}
	done.Wait()
	for _, result := range results {
		mpps += result.mpps()
	}
	return mpps, errors.Join(errs...)
}

// contenders builds the nodes that the options ask for, with the baseline first.
func (o PipelineOptions) contenders(ctx context.Context) (all []pipelineContender, err error) {
	defer debug.SetGCPercent(debug.SetGCPercent(25)) // the rules of millions of sessions may take half the machine's memory
	kind := open5GSSessionKind()
	if o.APISessions {
		kind = apiSessionKind()
	}
	for i, sessions := range o.Sessions {
		tables, err := fillTables(ctx, sessions, kind)
		if err != nil {
			return nil, err
		}
		workerCounts := []int{1}
		if i == 0 && o.Workers > 1 {
			workerCounts = append(workerCounts, o.Workers)
		}
		for _, workerCount := range workerCounts {
			contender, err := newPipelineContender(tables, sessions, workerCount)
			if err != nil {
				return nil, err
			}
			all = append(all, contender)
		}
		o.Step()
	}
	if o.Quotas {
		contender, err := o.withOwnTables(ctx, quotaSessionKind())
		if err != nil {
			return nil, err
		}
		contender.name += ", with quotas"
		all = append(all, contender)
	}
	if o.Services > 0 {
		beside, err := o.besideServices(ctx, kind)
		if err != nil {
			return nil, err
		}
		through, err := o.throughService(ctx, kind)
		if err != nil {
			return nil, err
		}
		all = append(all, beside, through)
	}
	return all, nil
}

// withOwnTables returns a node like the baseline. It does not share the baseline's tables,
// because the token buckets in those tables go by the clock of one forwarder.
func (o PipelineOptions) withOwnTables(ctx context.Context, kind sessionKind) (pipelineContender, error) {
	tables, err := fillTables(ctx, o.Sessions[0], kind)
	if err != nil {
		return pipelineContender{}, err
	}
	return newPipelineContender(tables, o.Sessions[0], 1)
}

// besideServices returns a node that has services, none of which gets any of the traffic.
func (o PipelineOptions) besideServices(ctx context.Context, kind sessionKind) (pipelineContender, error) {
	contender, err := o.withOwnTables(ctx, kind)
	if err != nil {
		return pipelineContender{}, err
	}
	cluster := describeCluster(0 /* self */, 1 /* nodes */)
	cluster.Services, cluster.MaxConnections = newServices(o.Services, 16), o.Sessions[0]
	contender.fixtures[0].workers[0].forwarder.Tell(link.SetCluster{Cluster: cluster})
	contender.name += fmt.Sprintf(", %d services", o.Services)
	return contender, nil
}

// throughService returns a node whose first service gets all of the traffic. It opens a connection for
// each UE, and then has the service's table built from those connections, as a change of back ends would.
func (o PipelineOptions) throughService(ctx context.Context, kind sessionKind) (pipelineContender, error) {
	contender, err := o.besideServices(ctx, kind)
	if err != nil {
		return pipelineContender{}, err
	}
	contender.name = FormatCount(o.Sessions[0]) + " sessions, through a service"
	fixture, service := contender.fixtures[0], newServices(1, 0)[0]
	fixture.tester.remote, fixture.tester.backends = service.Address.Uint32(), make([]uint32, o.Sessions[0])
	for slices.Contains(fixture.tester.backends, 0) { // until every UE has a back end
		if _, err := fixture.measure(port.Access, o.Sessions[0], fullBurst); err != nil {
			return pipelineContender{}, err
		}
	}
	revision := link.ServiceRevision{Address: service.Address, Revision: service.Revision}
	table := link.Ask(fixture.workers[0].forwarder, link.GetServiceTable{Service: revision})
	if table == nil {
		return pipelineContender{}, errors.New("the forwarder lacks the service")
	}
	return contender, nil
}

// fillTables returns a forwarder's tables, with the sessions of the first so many UEs in both the GPT, which finds a
// packet's node, and the FIB, which finds its session.
func fillTables(ctx context.Context, sessions int, kind sessionKind) (*tables.Tables, error) {
	table, err := buildGPT(sessions, kind)
	if err != nil {
		return nil, err
	}
	tables, err := tables.New(hasher, table)
	for index := 0; index < sessions && err == nil; index++ {
		err = cmp.Or(installSession(tables, ueAt(index), kind), ctx.Err())
	}
	return tables, err
}
