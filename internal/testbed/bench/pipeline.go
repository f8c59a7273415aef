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

	"github.com/bricks/bricks/internal/dataplane"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
)

// Trials are short and many, so that contestants meet the machine in the same mood.
const trialsPerRound = 5

func trialSize(sessions int) (packets int) { return min(max(16*sessions, 16*backlog), 1<<20) }

// PipelineOptions say what to measure. The first of the sizes, with one worker, is the baseline.
type PipelineOptions struct {
	Sessions        []int
	Workers, Rounds int
	Plain           bool // the API's sessions, in place of Open5GS's
	Quotas          bool // whether a node whose sessions have them takes part too
	Services        int  // if not 0, two nodes with so many take part too: one service gets all of the traffic, or none does
	Step            func()
}

// Steps is how often Step will be called.
func (o PipelineOptions) Steps() int { return len(o.Sessions) + o.Rounds }

// team is the workers of one node, each with a rig of its own.
type team struct {
	name string
	rigs []*rig
}

// Pipeline measures a node that handles every packet itself.
func Pipeline(ctx context.Context, o PipelineOptions) ([]Figure, error) {
	teams, err := o.teams(ctx)
	if err != nil {
		return nil, err
	}
	runtime.GC()
	var sheet Sheet
	for trial := range o.Rounds * trialsPerRound {
		for link, direction := range directions {
			for _, t := range teams {
				mpps, err := t.measure(port.ID(link), trialSize(slices.Max(o.Sessions)))
				if err = cmp.Or(err, ctx.Err()); err != nil {
					return nil, fmt.Errorf("%s, %s: %w", t.name, direction, err)
				}
				sheet.Add(Subject{What: direction, Who: t.name, Unit: "Mpps", Baseline: teams[0].name}, mpps)
			}
		}
		if trial%trialsPerRound == 0 {
			o.Step()
		}
	}
	return sheet.Figures(), nil
}

func (o PipelineOptions) teams(ctx context.Context) (teams []team, err error) {
	defer debug.SetGCPercent(debug.SetGCPercent(25)) // millions of programs may take half the machine
	rules := open5GSShape()
	if o.Plain {
		rules = plainShape()
	}
	for _, sessions := range o.Sessions {
		tables, err := fillTables(ctx, sessions, rules)
		if err != nil {
			return nil, err
		}
		sizes := []int{1}
		if o.Workers > 1 && teams == nil {
			sizes = append(sizes, o.Workers)
		}
		for _, workers := range sizes {
			t := team{name: fmt.Sprintf("%s sessions", Count(sessions))}
			if workers > 1 {
				t.name += fmt.Sprintf(", %d workers", workers)
			}
			stations, err := newStations(0, 1, workers, tables)
			if err != nil {
				return nil, err
			}
			for _, s := range stations {
				t.rigs = append(t.rigs, newRig(sessions, s))
			}
			teams = append(teams, t)
		}
		o.Step()
	}
	if o.Quotas {
		t, err := o.apart(ctx, quotaShape())
		if err != nil {
			return nil, err
		}
		t.name += ", with quotas"
		teams = append(teams, t)
	}
	if o.Services > 0 {
		beside, err := o.besideServices(ctx, rules)
		if err != nil {
			return nil, err
		}
		through, err := o.throughService(ctx, rules)
		return append(teams, beside, through), err
	}
	return teams, nil
}

// apart returns a node with tables of its own, since policers go by the clock of one plane.
func (o PipelineOptions) apart(ctx context.Context, rules shape) (team, error) {
	tables, err := fillTables(ctx, o.Sessions[0], rules)
	if err != nil {
		return team{}, err
	}
	stations, err := newStations(0, 1, 1, tables)
	if err != nil {
		return team{}, err
	}
	return team{Count(o.Sessions[0]) + " sessions", []*rig{newRig(o.Sessions[0], stations[0])}}, nil
}

func (o PipelineOptions) besideServices(ctx context.Context, rules shape) (team, error) {
	t, err := o.apart(ctx, rules)
	if err != nil {
		return team{}, err
	}
	cluster := describeCluster(0, 1)
	cluster.Services, cluster.MaxConnections = idleServices(o.Services, 16), o.Sessions[0]
	t.rigs[0].stations[0].plane.Tell(link.SetCluster{Cluster: cluster})
	t.name += fmt.Sprintf(", %d services", o.Services)
	return t, nil
}

// throughService gives each subscriber a connection, and then builds the service's table from them, as a change of pool would.
func (o PipelineOptions) throughService(ctx context.Context, rules shape) (team, error) {
	t, err := o.besideServices(ctx, rules)
	if err != nil {
		return team{}, err
	}
	r, service := t.rigs[0], idleServices(1, 0)[0]
	t.name = Count(o.Sessions[0]) + " sessions, through a service"
	r.far, r.backends = service.Address.Uint32(), make([]uint32, o.Sessions[0])
	for err == nil && slices.Contains(r.backends, 0) {
		_, err = r.measure(port.Access, o.Sessions[0], backlog)
	}
	revision := link.ServiceRevision{Address: service.Address, Revision: service.Revision}
	if err == nil && link.Ask(r.stations[0].plane, link.GetServiceTable{Service: revision}) == nil {
		err = errors.New("the forwarder lacks the service")
	}
	return t, err
}

func fillTables(ctx context.Context, sessions int, rules shape) (*dataplane.Tables, error) {
	table, err := buildGPT(sessions, rules)
	if err != nil {
		return nil, err
	}
	tables, err := dataplane.NewTables(hasher, table)
	for index := 0; index < sessions && err == nil; index++ {
		err = cmp.Or(install(tables, subscriberOf(index), rules), ctx.Err())
	}
	return tables, err
}

// measure returns the sum of the workers' rates, while all of them run.
func (t team) measure(link port.ID, packets int) (mpps float64, err error) {
	trials, errs := make([]trial, len(t.rigs)), make([]error, len(t.rigs))
	var warm, done sync.WaitGroup
	warm.Add(len(t.rigs))
	for i, r := range t.rigs {
		done.Go(func() {
			errs[i] = r.warmUp(link)
			warm.Done()
			if warm.Wait(); errs[i] == nil {
				trials[i], errs[i] = r.send(link, packets, backlog)
			}
		})
	}
	done.Wait()
	for _, trial := range trials {
		mpps += trial.mpps()
	}
	return mpps, errors.Join(errs...)
}
