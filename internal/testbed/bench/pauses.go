package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/priority"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/control/vip"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/mem"
	"github.com/bricks/bricks/internal/node"
	"github.com/bricks/bricks/internal/node/config"
)

// MinPauseSessions is the lower bound on the sessions of [Pauses]. It is large enough that the FIB, the forwarding
// table, is resized while the node fills.
const MinPauseSessions = 2000

// Pauses measures how long a node's other work holds up its worker, the forwarding thread, which is never idle and has
// a CPU of its own. The node grows to so many sessions, and then collects garbage and takes snapshots in each round.
// Pauses changes the scheduling of the whole process, as a node does. To show progress, it calls step after the growth
// and after each round.
func Pauses(ctx context.Context, sessions, rounds int, step func()) ([]Figure, error) {
	dir, err := os.MkdirTemp("", "bricks-bench")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	b, err := newPauseBenchmark(ctx, dir, sessions)
	if err != nil {
		return nil, err
	}
	defer b.cluster.Close()
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return b.node.Run(ctx) })
	tasks.Go(func() error {
		defer stop()
		return b.measure(ctx, rounds, step)
	})
	err = tasks.Wait()
	return b.samples.Figures(), err
}

// pauseBenchmark is the state of one run of Pauses. It has a whole node in this process, which is a cluster by itself.
type pauseBenchmark struct {
	node     *node.Node
	queue    *saturatedQueue // feeds the node's only worker, and times its pauses
	access   *mem.Device     // the access link's device
	cluster  *client.Client  // of the node's API
	sessions int             // the number that the node grows to
	samples  Samples
}

// newPauseBenchmark creates a node over the in-memory driver, with its data in dir, but does not run it.
func newPauseBenchmark(ctx context.Context, dir string, sessions int) (*pauseBenchmark, error) {
	host := node.Host{Log: zerolog.Nop(), PFCP: &vip.Host{}}
	for _, listener := range []*net.Listener{&host.Peer, &host.API, &host.Metrics, &host.Status} {
		var err error
		*listener, err = net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
	}
	link := func(id port.ID) config.Link {
		address, router := fmt.Sprint(addressOn(id, 1), "/24"), addressOn(id, routerHost).String()
		return config.Link{Device: port.LinkNames[id], Addresses: []string{address}, Gateways: []string{router}}
	}
	conf := &config.Node{
		Name: "n1", DataDir: dir, CPUs: []int{lastCPU()}, Links: config.Links{Access: link(port.Access), Core: link(port.Core)},
		Members: []config.Member{{Name: "n1", Address: host.Peer.Addr().String()}},
		Cluster: map[string]string{"gtpu_addresses": gtpuAddress.String()},
	}
	if err := conf.Complete(); err != nil {
		return nil, err
	}
	node.TuneProcess(ctx, conf)
	discard := func([]port.Packet) {}
	access, core := &mem.Device{MAC: nodeMAC(0), Wire: discard}, &mem.Device{MAC: nodeMAC(0), Wire: discard}
	driver, err := mem.Open(conf.Ports(), map[string]*mem.Device{"access": access, "core": core})
	if err != nil {
		return nil, err
	}
	b := &pauseBenchmark{access: access, sessions: sessions}
	b.queue = &saturatedQueue{Queue: driver.Queue(0), core: core, tester: newTester(sessions / 2)}
	host.Driver = saturatedDriver{driver, b.queue}
	b.node, err = node.New(conf, host)
	if err != nil {
		return nil, err
	}
	b.cluster, err = client.New([]string{host.API.Addr().String()}, client.DialTCP)
	return b, err
}

// lastCPU returns the highest CPU that the process may use, which is the least likely to take the machine's interrupts.
func lastCPU() int { return slices.Max(priority.AllowedCPUs()) }

// createSessions creates API sessions for the UEs whose indexes are in the range [from, to).
func (b *pauseBenchmark) createSessions(ctx context.Context, from, to int) error {
	add := func(i int) *api.Write {
		ue := ueAt(from + i)
		return client.Add(&api.Session{
			Ue: []string{ue.address().String()}, Ran: ranAddress.String(), DownlinkTeid: ue.downlinkTEID(), Qfi: qfi,
		})
	}
	return b.cluster.Bulk(ctx, to-from, add, func(_ int, result *api.WriteResult) error { return client.Err(result) })
}

// measure starts traffic to the first half of the sessions. It records the pauses while it creates the second half, and in each round.
func (b *pauseBenchmark) measure(ctx context.Context, rounds int, step func()) error {
	if _, err := b.cluster.Await(ctx, func(s *api.Status) bool { return s.Healthy }); err != nil {
		return err
	}
	b.access.Deliver(0, arpFrame(addressOn(port.Access, routerHost), routerMAC))
	if err := b.createSessions(ctx, 0, b.sessions/2); err != nil {
		return err
	}
	b.queue.running.Store(true)
	err := b.recordPauses(ctx, "growth, with resizes", func() error {
		before := b.node.Size().FIBBytes
		if err := b.createSessions(ctx, b.sessions/2, b.sessions); err != nil {
			return err
		}
		if b.node.Size().FIBBytes <= before {
			return errors.New("the FIB was not resized")
		}
		return nil
	})
	step()
	for round := 0; round < rounds && err == nil; round++ {
		err = b.measureRound(ctx, round)
		step()
	}
	return err
}

// measureRound records the pauses during a garbage collection, during a snapshot, and during two baselines.
func (b *pauseBenchmark) measureRound(ctx context.Context, round int) error {
	const writes = 256 // so that every shard of the session store has something new to take a snapshot of
	if err := b.createSessions(ctx, b.sessions+round*writes, b.sessions+(round+1)*writes); err != nil {
		return err
	}
	var snapshotTime time.Duration
	for _, activity := range []struct {
		name string
		run  func()
	}{
		{"garbage collection", runtime.GC},
		{"snapshot", func() {
			begun := time.Now()
			b.node.Snapshot(ctx)
			snapshotTime = time.Since(begun)
		}},
		// The baselines show the pauses that the machine and Go's scheduler cause by themselves in the time of a snapshot.
		{"sleep as long", func() { time.Sleep(snapshotTime) }},
		{"spin as long", func() {
			for begun := time.Now(); time.Since(begun) < snapshotTime; {
				continue
			}
		}},
	} {
		err := b.recordPauses(ctx, activity.name, func() error {
			activity.run()
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// recordPauses runs work and records the worker's pauses meanwhile, including one that is still going on when work ends.
func (b *pauseBenchmark) recordPauses(ctx context.Context, what string, work func() error) error {
	if err := b.queue.awaitBursts(ctx); err != nil {
		return err
	}
	b.queue.longestPause.Store(0)
	b.queue.longPauses.Store(0)
	begun := time.Now()
	if err := cmp.Or(work(), b.queue.awaitBursts(ctx)); err != nil {
		return err
	}
	if wrong := b.queue.wrongBursts.Load(); wrong > 0 {
		return fmt.Errorf("%s: %d bursts came out wrong", what, wrong)
	}
	record := func(who, unit string, value float64) {
		b.samples.Add(Subject{What: what, Who: who, Size: b.sessions, Unit: unit}, value)
	}
	record("longest pause", "ms", float64(b.queue.longestPause.Load())/1e6)
	record("over 1 ms", "pauses", float64(b.queue.longPauses.Load()))
	record("duration", "s", time.Since(begun).Seconds())
	return nil
}
