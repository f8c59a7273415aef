package dataplane

import (
	"context"
	"fmt"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/base/priority"
	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/internal/dataplane/capture"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/inet"
)

const (
	// expiryInterval is how often the tables remove the sessions that have moved away.
	expiryInterval = 20 * time.Millisecond
	// The connections to load-balanced services are checked for expiry in connectionSweepParts parts, one part in each
	// interval.
	connectionSweepInterval, connectionSweepParts = 100 * time.Millisecond, 20
)

// LinkConfig is the IP configuration of one link.
type LinkConfig struct {
	MTU       int
	VLAN      uint16         // 0 for none
	Addresses []netip.Prefix // at most one of each family
	Gateways  []netip.Addr   // the next-hop routers, at most one of each family
}

// Config is what stays fixed while a node runs.
type Config struct {
	Driver  port.Driver
	Links   []LinkConfig // by port.ID; a node that is a cluster by itself needs no interconnect
	Workers int
	CPUs    []int // if set, one for each worker to be pinned to
	Tables  *tables.Tables
}

// Forwarder is a node's data plane: its workers, and the state that they share.
// The control plane reaches it as a [link.Forwarder].
type Forwarder struct {
	driver     port.Driver
	netifs     []*netif // by port.ID
	tables     *tables.Tables
	reassembly *reassembly
	liveness   liveness
	workers    []*Worker
	cpus       []int
	epoch      time.Time          // the start of the forwarder's clock
	notices    chan link.Notice   // from the workers to the control plane
	orders     chan func(*Worker) // from the control plane to the first worker

	balancer *balancer.Balancer
	// serviceTableMutex is held while a service's table is built, so that concurrent callers get the same table.
	serviceTableMutex sync.Mutex
	// translatedFragments has the address that each recent first fragment to or from a service was translated to.
	translatedFragments fragmentCache[inet.Addr]
	tcpAnswers          chan link.Endpoint // the back ends that have accepted a health check

	cluster  atomic.Pointer[cluster]       // the members and settings, as the control plane last set them
	view     atomic.Pointer[failover.View] // which nodes take traffic, as the first worker last judged
	captures capture.Set
}

// New returns a forwarder that forwards nothing until Run.
func New(config Config, initial link.Cluster) *Forwarder {
	f := &Forwarder{
		driver:     config.Driver,
		tables:     config.Tables,
		reassembly: newReassembly(max(config.Links[port.Access].MTU, config.Links[port.Core].MTU)),
		cpus:       config.CPUs,
		epoch:      time.Now(),
		notices:    make(chan link.Notice, maxNotices),
		orders:     make(chan func(*Worker), maxOrders),
		balancer:   balancer.New(config.Tables.Hasher),
		tcpAnswers: make(chan link.Endpoint, maxTCPAnswers),
	}
	f.liveness.condition.Store(&failover.Condition{})
	for id, linkConfig := range config.Links {
		f.netifs = append(f.netifs, newNetif(port.ID(id), linkConfig, config.Driver.MAC(port.ID(id))))
	}
	for index := range config.Workers {
		f.workers = append(f.workers, newWorker(f, index, config.Workers > 1))
	}
	f.cluster.Store(&cluster{})
	f.setCluster(initial)
	f.view.Store(&failover.View{})
	return f
}

// Run forwards until ctx ends, with one thread for each worker.
func (f *Forwarder) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	var stop atomic.Bool
	context.AfterFunc(ctx, func() { stop.Store(true) })
	for index := range f.workers {
		group.Go(func() error {
			runtime.LockOSThread() // never unlocked: a pinned thread must not run other goroutines afterwards
			priority.RaiseThread()
			if err := f.pinThread(index); err != nil {
				return err
			}
			f.Worker(index).run(&stop)
			return nil
		})
	}
	every := func(interval time.Duration, task func()) {
		group.Go(func() error {
			for pause.For(ctx, interval) {
				task()
			}
			return nil
		})
	}
	every(expiryInterval, func() { f.tables.Expire(time.Now()) })
	every(connectionSweepInterval, func() { f.balancer.Sweep(connectionSweepParts, f.now()) })
	return group.Wait()
}

// pinThread binds the calling thread to a worker's CPU, if CPUs are configured.
func (f *Forwarder) pinThread(index int) error {
	if len(f.cpus) == 0 {
		return nil
	}
	var set unix.CPUSet
	set.Set(f.cpus[index])
	if err := unix.SchedSetaffinity(0, &set); err != nil {
		return fmt.Errorf("pin worker %d to CPU %d: %w", index, f.cpus[index], err)
	}
	return nil
}

// Worker attaches a worker to its queue on the calling thread, and returns it.
// It is exported for tests and benchmarks that call Poll themselves, in place of Run.
func (f *Forwarder) Worker(index int) *Worker {
	w := f.workers[index]
	w.queue = f.driver.Queue(index)
	return w
}

// now reads the clock that workers and the balancer go by.
func (f *Forwarder) now() time.Duration { return time.Since(f.epoch) }
