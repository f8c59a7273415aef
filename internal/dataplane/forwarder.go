// Package dataplane forwards packets. It knows tables and ports, and nothing of
// how the tables come to be.
//
// Each worker takes a burst from one link and runs it to completion, in stages,
// so that one stage's cache misses overlap:
//
//	receive → parse → hash → GPT ─ another node's → interconnect
//	                          └─ ours → FIB → police, count → tunnel or untunnel → send
//
// A burst from the interconnect skips the GPT. Nothing on this path allocates,
// locks or logs. ARP, ICMP, fragments and heartbeats leave it at the parse stage.
// A packet that its FIB entry cannot decide goes through its session's program,
// and one from or to a service through the balancer.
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
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

const (
	// expiryInterval is how often the tables drop the sessions that have moved away.
	expiryInterval = 20 * time.Millisecond
	// The services' connections are checked for expiry in so many parts, one part in each interval.
	connectionSweepInterval, connectionSweepParts = 100 * time.Millisecond, 20
)

// LinkConfig is the network on one device.
type LinkConfig struct {
	MTU       int
	VLAN      uint16         // 0 for none
	Addresses []netip.Prefix // at most one of each family
	Gateways  []netip.Addr   // likewise
}

// Config is what stays fixed while a node runs.
type Config struct {
	Driver  port.Driver
	Links   []LinkConfig // a node that is a cluster by itself needs no interconnect
	Workers int
	CPUs    []int // if set, one for each worker to be pinned to
	Tables  *Tables
}

// Forwarder is a node's data plane. The control plane reaches it as a [link.Forwarder].
type Forwarder struct {
	driver    port.Driver
	netifs    []*netif
	tables    *Tables
	fragments *fragments
	liveness  liveness
	workers   []*Worker
	cpus      []int
	epoch     time.Time
	notices   chan link.Notice
	orders    chan func(*Worker) // for the first worker

	balancer     *balancer.Balancer
	building     sync.Mutex // held while a service's table is built, so that all who ask get the same table
	translations notes[inet.Addr]
	tcpAnswers   chan link.Endpoint

	cluster       atomic.Pointer[cluster]
	view          atomic.Pointer[failover.View]
	taps          atomic.Pointer[[]*capture] // nil while there is none
	tapping       sync.Mutex                 // for changing taps
	lastCaptureID atomic.Uint64
}

// New returns a data plane that forwards nothing until Run.
func New(config Config, initial link.Cluster) *Forwarder {
	p := &Forwarder{driver: config.Driver, tables: config.Tables, cpus: config.CPUs, epoch: time.Now()}
	p.notices, p.orders = make(chan link.Notice, maxNotices), make(chan func(*Worker), maxOrders)
	p.balancer, p.tcpAnswers = balancer.New(config.Tables.hasher), make(chan link.Endpoint, maxAnswers)
	p.liveness.condition.Store(&failover.Condition{})
	for id, linkConfig := range config.Links {
		p.netifs = append(p.netifs, newNetif(port.ID(id), linkConfig, config.Driver.MAC(port.ID(id))))
	}
	p.fragments = newFragments(max(config.Links[port.Access].MTU, config.Links[port.Core].MTU))
	for index := range config.Workers {
		p.workers = append(p.workers, newWorker(p, index, config.Workers > 1))
	}
	p.cluster.Store(&cluster{})
	p.setCluster(initial)
	p.view.Store(&failover.View{})
	return p
}

// Run forwards until ctx ends.
func (p *Forwarder) Run(ctx context.Context) error {
	workers, ctx := errgroup.WithContext(ctx)
	var stop atomic.Bool
	context.AfterFunc(ctx, func() { stop.Store(true) })
	for index := range p.workers {
		workers.Go(func() error {
			runtime.LockOSThread() // for good: a pinned thread must not serve others afterwards
			priority.Urgent()
			if err := p.pin(index); err != nil {
				return err
			}
			p.Worker(index).run(&stop)
			return nil
		})
	}
	every := func(interval time.Duration, task func()) {
		workers.Go(func() error {
			for pause.For(ctx, interval) {
				task()
			}
			return nil
		})
	}
	every(expiryInterval, func() { p.tables.Expire(time.Now()) })
	every(connectionSweepInterval, func() { p.balancer.Sweep(connectionSweepParts, p.now()) })
	return workers.Wait()
}

func (p *Forwarder) pin(index int) error {
	if len(p.cpus) == 0 {
		return nil
	}
	var set unix.CPUSet
	set.Set(p.cpus[index])
	if err := unix.SchedSetaffinity(0, &set); err != nil {
		return fmt.Errorf("pin worker %d to CPU %d: %w", index, p.cpus[index], err)
	}
	return nil
}

// Worker attaches a worker to its queue on the calling thread. It is for tests
// and benchmarks that call Poll themselves, in place of Run.
func (p *Forwarder) Worker(index int) *Worker {
	w := p.workers[index]
	w.queue = p.driver.Queue(index)
	return w
}
