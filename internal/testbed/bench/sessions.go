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

// Sessions measures the rate at which a cluster creates API sessions, their memory, and the time of a restart.
// With n rounds, it fills an empty cluster in n equal parts, restarts the whole cluster n times, and then checks every
// session. To show progress, it calls step after each part, each restart and the check.
func Sessions(ctx context.Context, testbed lab.Testbed, sessions, rounds int, step func()) ([]Figure, error) {
	cluster, err := lab.Connect(testbed)
	if err != nil {
		return nil, err
	}
	defer cluster.Close()
	status, err := cluster.GetStatus(ctx, &api.GetStatusRequest{})
	if err != nil {
		return nil, err
	}
	if status.Sessions > 0 {
		return nil, fmt.Errorf("the cluster has %d sessions, and must be empty", status.Sessions)
	}
	b := &sessionBenchmark{testbed: testbed, cluster: cluster, seed: maphash.MakeSeed(), digests: make([]uint64, sessions)}
	for round := range rounds {
		if err := b.measureCreation(ctx, sessions*round/rounds, sessions*(round+1)/rounds); err != nil {
			return nil, fmt.Errorf("create sessions: %w", err)
		}
		step()
	}
	if err := b.measureMemory("memory when filled"); err != nil {
		return nil, err
	}
	for range rounds {
		if err := cmp.Or(b.measureRestart(ctx), b.measureMemory("memory when restarted")); err != nil {
			return nil, err
		}
		step()
	}
	defer step()
	return b.samples.Figures(), b.checkSessions(ctx)
}

// sessionBenchmark is the state of one run of Sessions.
type sessionBenchmark struct {
	testbed lab.Testbed
	cluster *client.Client
	samples Samples
	// digests has a hash of each session as the cluster acknowledged it, by the session's index.
	// Millions of whole sessions would take memory from the nodes.
	digests []uint64
	seed    maphash.Seed // of the digests
}

func (b *sessionBenchmark) record(what, who, unit string, value float64) {
	b.samples.Add(Subject{What: what, Who: who, Size: len(b.digests), Unit: unit}, value)
}

// idleSession returns the API session with the given index. Its downlink TEID is the index plus 1. Its UE is
// in 10.0.0.0/8, because the lab's own range of UEs is too small, and these sessions get no traffic.
func idleSession(index int) *api.Session {
	ue := inet.Addr4(10<<24 + uint32(index+1))
	return &api.Session{Ue: []string{ue.String()}, Ran: "198.18.1.2", DownlinkTeid: uint32(index + 1), Qfi: 9}
}

// digest hashes the fields of a session that must survive a restart.
func (b *sessionBenchmark) digest(s *api.Session) uint64 {
	type content struct {
		id, ue, ran     string
		uplinkTEID, qfi uint32
	}
	return maphash.Comparable(b.seed, content{s.Id, strings.Join(s.Ue, ","), s.Ran, s.UplinkTeid, s.Qfi})
}

// measureCreation creates the sessions whose indexes are in the range [from, to).
// It records their rate, and the longest gap between the cluster's answers.
func (b *sessionBenchmark) measureCreation(ctx context.Context, from, to int) error {
	var longestGap time.Duration
	begun, lastAnswer := time.Now(), time.Now()
	add := func(i int) *api.Write { return client.Add(idleSession(from + i)) }
	err := b.cluster.Bulk(ctx, to-from, add, func(i int, result *api.WriteResult) error {
		if i%64 == 0 { // answers come in batches, so the clock need not be read for each
			longestGap, lastAnswer = max(longestGap, time.Since(lastAnswer)), time.Now()
		}
		if result.Code == 0 {
			b.digests[from+i] = b.digest(result.Session)
		}
		return client.Err(result)
	})
	b.record("durable creation", "bricks", "sessions/s", float64(to-from)/time.Since(begun).Seconds())
	b.record("longest time without an answer", "bricks", "s", longestGap.Seconds())
	return err
}

// measureMemory records the memory of all nodes, for each session. It records nothing for
// a cluster in this process, whose memory cannot be told from the benchmark's own.
func (b *sessionBenchmark) measureMemory(what string) error {
	processes, ok := b.testbed.(*lab.Lab)
	if !ok {
		return nil
	}
	resident, anonymous, err := processes.Memory()
	b.record(what, "resident", "bytes/session", float64(resident)/float64(len(b.digests)))
	b.record(what, "anonymous", "bytes/session", float64(anonymous)/float64(len(b.digests)))
	return err
}

// measureRestart kills all nodes, and records how long they take to start again. Then it waits until the cluster is healthy.
func (b *sessionBenchmark) measureRestart(ctx context.Context) error {
	onEveryNode := func(do func(name string) error) error {
		var nodes errgroup.Group
		for _, name := range b.testbed.Nodes() {
			nodes.Go(func() error { return do(name) })
		}
		return nodes.Wait()
	}
	if err := onEveryNode(b.testbed.Kill); err != nil {
		return err
	}
	begun := time.Now()
	if err := onEveryNode(func(name string) error { return b.testbed.Start(ctx, name) }); err != nil {
		return err
	}
	b.record("restart of all nodes", "bricks", "s", time.Since(begun).Seconds())
	ctx, cancel := context.WithTimeout(ctx, lab.StartTimeout)
	defer cancel()
	_, err := b.cluster.Await(ctx, (*api.Status).GetHealthy)
	return err
}

// checkSessions compares the RIB, the cluster's session store, with the sessions that were acknowledged, and every
// node's tables with the RIB.
func (b *sessionBenchmark) checkSessions(ctx context.Context) error {
	missing := slices.Clone(b.digests) // a digest becomes 0 once its session is found
	err := b.cluster.EachSession(ctx, "", func(s *api.Session) error {
		index := int(s.DownlinkTeid) - 1
		if index < 0 || index >= len(missing) || missing[index] != b.digest(s) {
			return fmt.Errorf("session %s is not as it was acknowledged", s.Id)
		}
		missing[index] = 0
		return nil
	})
	if err != nil {
		return err
	}
	missing = slices.DeleteFunc(missing, func(digest uint64) bool { return digest == 0 })
	if len(missing) > 0 {
		return fmt.Errorf("the cluster has lost %d of the acknowledged sessions", len(missing))
	}
	verified, err := b.cluster.Verify(ctx, &api.VerifyRequest{})
	if len(verified.GetDifferences()) > 0 {
		return fmt.Errorf("the tables differ from the RIB: %s", verified.Differences[0])
	}
	return err
}
