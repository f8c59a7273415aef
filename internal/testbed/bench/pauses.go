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
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/priority"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/control/vip"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/mem"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/node"
	"github.com/bricks/bricks/internal/node/config"
)

// LeastPauseSessions is large enough for the FIB to be resized on the way there.
const LeastPauseSessions = 2000

const (
	longPause = time.Millisecond
	// pauseBurst is small, so that one takes a few microseconds.
	pauseBurst = 32
)

// treadmill is a worker's queue that always has packets, and times the gaps between bursts.
type treadmill struct {
	port.Queue
	core   *mem.Device
	tester *tester
	last   time.Time

	running              atomic.Bool
	longest              atomic.Int64
	bursts, long, faulty atomic.Int64
}

func (t *treadmill) Receive(from port.ID, packets []port.Packet) int {
	if from == port.Core && t.running.Load() {
		t.core.Deliver(0, t.tester.next(from, pauseBurst, t.core.MAC)...)
	}
	return t.Queue.Receive(from, packets)
}

func (t *treadmill) Send(to port.ID, packets []port.Packet) int {
	if to != port.Access || t.tester.made == 0 {
		return t.Queue.Send(to, packets)
	}
	for _, packet := range packets {
		t.tester.check(to, packet.Bytes())
	}
	if t.tester.verdict() != nil {
		t.faulty.Add(1)
	}
	now := time.Now()
	if gap := now.Sub(t.last); !t.last.IsZero() {
		if t.longest.Store(max(t.longest.Load(), int64(gap))); gap > longPause {
			t.long.Add(1)
		}
	}
	t.last = now
	t.bursts.Add(1)
	return t.Queue.Send(to, packets)
}

type treadmillDriver struct {
	port.Driver
	queue *treadmill
}

func (d treadmillDriver) Queue(int) port.Queue { return d.queue }

// pauseRig is a whole node in this process, which is a cluster by itself.
type pauseRig struct {
	*treadmill
	node     *node.Node
	access   *mem.Device
	cluster  *client.Client
	sessions int
	sheet    Sheet
}

// Pauses watches a worker that is never idle, on a CPU of its own, while its node
// grows to a number of sessions, collects garbage and takes snapshots. It takes
// over the process's scheduling, and calls step 1+rounds times.
func Pauses(ctx context.Context, sessions, rounds int, step func()) ([]Figure, error) {
	dir, err := os.MkdirTemp("", "bricks-bench")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	r, err := newPauseRig(ctx, dir, sessions)
	if err != nil {
		return nil, err
	}
	defer r.cluster.Close()
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return r.node.Run(ctx) })
	tasks.Go(func() error {
		defer stop()
		return r.measure(ctx, rounds, step)
	})
	err = tasks.Wait()
	return r.sheet.Figures(), err
}

func newPauseRig(ctx context.Context, dir string, sessions int) (*pauseRig, error) {
	host := node.Host{Log: zerolog.Nop(), PFCP: &vip.Host{}}
	for _, listener := range []*net.Listener{&host.Peer, &host.API, &host.Metrics, &host.Status} {
		var err error
		if *listener, err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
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
		Cluster: map[string]string{"gtpu_addresses": gatewayAddress.String()},
	}
	if err := conf.Complete(); err != nil {
		return nil, err
	}
	node.TuneProcess(ctx, conf)
	access, core := &mem.Device{MAC: macOf(0), Wire: func([]port.Packet) {}}, &mem.Device{MAC: macOf(0), Wire: func([]port.Packet) {}}
	driver, err := mem.Open(conf.Ports(), map[string]*mem.Device{"access": access, "core": core})
	if err != nil {
		return nil, err
	}
	r := &pauseRig{access: access, sessions: sessions}
	r.treadmill = &treadmill{Queue: driver.Queue(0), core: core, tester: newTester(sessions / 2)}
	host.Driver = treadmillDriver{driver, r.treadmill}
	if r.node, err = node.New(conf, host); err != nil {
		return nil, err
	}
	r.cluster, err = client.New([]string{host.API.Addr().String()}, client.DialTCP)
	return r, err
}

// lastCPU is the one that is least likely to take the machine's interrupts.
func lastCPU() int { return slices.Max(priority.AllowedCPUs()) }

func (r *pauseRig) create(ctx context.Context, from, to int) error {
	add := func(i int) *api.Write {
		s := subscriberOf(from + i)
		ue := inet.Addr4(uint32(s)).String()
		return client.Add(&api.Session{Ue: []string{ue}, Ran: ranAddress.String(), DownlinkTeid: s.downlinkTEID(), Qfi: qfi})
	}
	return r.cluster.Bulk(ctx, to-from, add, func(_ int, result *api.WriteResult) error { return client.Err(result) })
}

// measure sends traffic to the first half of the sessions, and adds the second meanwhile.
func (r *pauseRig) measure(ctx context.Context, rounds int, step func()) error {
	if _, err := r.cluster.Await(ctx, func(s *api.Status) bool { return s.Healthy }); err != nil {
		return err
	}
	r.access.Deliver(0, announcement(addressOn(port.Access, routerHost), routerMAC))
	if err := r.create(ctx, 0, r.sessions/2); err != nil {
		return err
	}
	r.running.Store(true)
	err := r.during(ctx, "growth, with resizes", func() error {
		before := r.node.Size().FIBBytes
		if err := r.create(ctx, r.sessions/2, r.sessions); err != nil || r.node.Size().FIBBytes > before {
			return err
		}
		return errors.New("the FIB was not resized")
	})
	step()
	const writes = 256 // so that every shard has something new to take a snapshot of
	during := func(what string, work func()) (took time.Duration) {
		if err == nil {
			err = r.during(ctx, what, func() error {
				begun := time.Now()
				work()
				took = time.Since(begun)
				return nil
			})
		}
		return took
	}
	for round := 0; round < rounds && err == nil; round++ {
		err = r.create(ctx, r.sessions+round*writes, r.sessions+(round+1)*writes)
		during("garbage collection", runtime.GC)
		took := during("snapshot", func() { r.node.Snapshot(ctx) })
		// These two show what the machine and Go's scheduler do without Bricks' help.
		during("sleep as long", func() { time.Sleep(took) })
		during("spin as long", func() {
			for begun := time.Now(); time.Since(begun) < took; {
				continue
			}
		})
		step()
	}
	return err
}

// during notes the pauses while work runs, with the one that it may end in.
func (r *pauseRig) during(ctx context.Context, what string, work func() error) error {
	if err := r.awaitBursts(ctx); err != nil {
		return err
	}
	r.longest.Store(0)
	r.long.Store(0)
	begun := time.Now()
	if err := cmp.Or(work(), r.awaitBursts(ctx)); err != nil {
		return err
	}
	if faulty := r.faulty.Load(); faulty > 0 {
		return fmt.Errorf("%s: %d bursts came out wrong", what, faulty)
	}
	note := func(who, unit string, value float64) {
		r.sheet.Add(Subject{What: what, Who: who, Size: r.sessions, Unit: unit}, value)
	}
	note("longest pause", "ms", float64(r.longest.Load())/1e6)
	note("over 1 ms", "pauses", float64(r.long.Load()))
	note("duration", "s", time.Since(begun).Seconds())
	return nil
}

func (r *pauseRig) awaitBursts(ctx context.Context) error {
	deadline := time.Now().Add(warmUpTimeout)
	for wanted := r.bursts.Load() + 2; r.bursts.Load() < wanted && ctx.Err() == nil; time.Sleep(longPause) {
		if time.Now().After(deadline) {
			return errors.New("the node does not forward")
		}
	}
	return ctx.Err()
}
