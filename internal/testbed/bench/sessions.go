package bench

import (
	"cmp"
	"context"
	"fmt"
	"hash/maphash"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// population is the sessions that a cluster has acknowledged.
type population struct {
	testbed lab.Testbed
	cluster *client.Client
	sheet   Sheet
	seed    maphash.Seed
	digests []uint64 // by the session's index
}

// Sessions fills an empty cluster through the API, a part in each round. Then it
// kills and starts all nodes, once for each round, and checks every session.
// It calls step 2*rounds+1 times.
func Sessions(ctx context.Context, testbed lab.Testbed, sessions, rounds int, step func()) ([]Figure, error) {
	cluster, err := lab.Connect(testbed)
	if err != nil {
		return nil, err
	}
	defer cluster.Close()
	if status, err := cluster.GetStatus(ctx, &api.GetStatusRequest{}); err != nil {
		return nil, err
	} else if status.Sessions > 0 {
		return nil, fmt.Errorf("the cluster has %d sessions, and must be empty", status.Sessions)
	}
	p := &population{testbed: testbed, cluster: cluster, seed: maphash.MakeSeed(), digests: make([]uint64, sessions)}
	for round := range rounds {
		if err := p.create(ctx, sessions*round/rounds, sessions*(round+1)/rounds); err != nil {
			return nil, fmt.Errorf("create sessions: %w", err)
		}
		step()
	}
	if err := p.weigh("memory when filled"); err != nil {
		return nil, err
	}
	for range rounds {
		if err := cmp.Or(p.restart(ctx), p.weigh("memory when restarted")); err != nil {
			return nil, err
		}
		step()
	}
	defer step()
	return p.sheet.Figures(), p.check(ctx)
}

func (p *population) note(what, who, unit string, value float64) {
	p.sheet.Add(Subject{What: what, Who: who, Size: len(p.digests), Unit: unit}, value)
}

// plainSession is in 10.0.0.0/8, since the lab's subscribers are too few, and these get no traffic.
func plainSession(index int) *api.Session {
	ue := inet.Addr4(10<<24 + uint32(index+1))
	return &api.Session{Ue: []string{ue.String()}, Ran: "198.18.1.2", DownlinkTeid: uint32(index + 1), Qfi: 9}
}

func (p *population) digest(s *api.Session) uint64 {
	type content struct {
		id, ue, ran     string
		uplinkTEID, qfi uint32
	}
	return maphash.Comparable(p.seed, content{s.Id, strings.Join(s.Ue, ","), s.Ran, s.UplinkTeid, s.Qfi})
}

func (p *population) create(ctx context.Context, from, to int) error {
	var silence time.Duration
	begun, answered := time.Now(), time.Now()
	add := func(i int) *api.Write { return client.Add(plainSession(from + i)) }
	err := p.cluster.Bulk(ctx, to-from, add, func(i int, result *api.WriteResult) error {
		if i%64 == 0 {
			silence, answered = max(silence, time.Since(answered)), time.Now()
		}
		if result.Code == 0 {
			p.digests[from+i] = p.digest(result.Session)
		}
		return client.Err(result)
	})
	p.note("durable creation", "bricks", "sessions/s", float64(to-from)/time.Since(begun).Seconds())
	p.note("longest time without an answer", "bricks", "s", silence.Seconds())
	return err
}

// weigh passes over an in-process cluster, whose memory is also this program's.
func (p *population) weigh(what string) error {
	processes, is := p.testbed.(*lab.Lab)
	if !is {
		return nil
	}
	resident, anonymous, err := processes.Memory()
	p.note(what, "resident", "bytes/session", float64(resident)/float64(len(p.digests)))
	p.note(what, "anonymous", "bytes/session", float64(anonymous)/float64(len(p.digests)))
	return err
}

func (p *population) restart(ctx context.Context) error {
	everyNode := func(do func(name string) error) error {
		var nodes errgroup.Group
		for _, name := range p.testbed.Nodes() {
			nodes.Go(func() error { return do(name) })
		}
		return nodes.Wait()
	}
	if err := everyNode(p.testbed.Kill); err != nil {
		return err
	}
	begun := time.Now()
	if err := everyNode(func(name string) error { return p.testbed.Start(ctx, name) }); err != nil {
		return err
	}
	p.note("restart of all nodes", "bricks", "s", time.Since(begun).Seconds())
	ctx, cancel := context.WithTimeout(ctx, lab.StartTimeout)
	defer cancel()
	_, err := p.cluster.Await(ctx, (*api.Status).GetHealthy)
	return err
}

// check compares the RIB with what was acknowledged, and every node's tables with the RIB.
func (p *population) check(ctx context.Context) error {
	missing := slices.Clone(p.digests)
	err := p.cluster.Each(ctx, "", func(s *api.Session) error {
		index := int(s.DownlinkTeid) - 1
		if index < 0 || index >= len(missing) || missing[index] != p.digest(s) {
			return fmt.Errorf("session %s is not as it was acknowledged", s.Id)
		}
		missing[index] = 0
		return nil
	})
	if err != nil {
		return err
	}
	if lost := len(slices.DeleteFunc(missing, func(digest uint64) bool { return digest == 0 })); lost > 0 {
		return fmt.Errorf("the cluster has lost %d of the acknowledged sessions", lost)
	}
	audit, err := p.cluster.Verify(ctx, &api.VerifyRequest{})
	if len(audit.GetDifferences()) > 0 {
		return fmt.Errorf("the tables differ from the RIB: %s", audit.Differences[0])
	}
	return err
}
