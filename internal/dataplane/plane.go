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
	"github.com/bricks/bricks/internal/base/priority"
	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// The links of a node, which are also the order of its driver's devices.
const (
	Access port.ID = iota
	Core
	Interconnect
	maxLinks
)

// LinkNames are the links as people call them.
var LinkNames = [maxLinks]string{"access", "core", "interconnect"}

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

	// Condition is asked before each heartbeat, and must not block.
	Condition func() failover.Condition
}

// Plane is a node's data plane.
type Plane struct {
	driver    port.Driver
	links     []*link
	tables    *Tables
	fragments *fragments
	liveness  liveness
	workers   []*Worker
	cpus      []int
	epoch     time.Time
	notices   chan Notice
	orders    chan func(*Worker) // for the first worker

	balancer     *balancer.Balancer
	translations notes[inet.Addr]
	answers      chan Door

	cluster atomic.Pointer[cluster]
	view    atomic.Pointer[failover.View]
	taps    atomic.Pointer[[]*Tap] // nil while there is none
	tapping sync.Mutex             // for changing taps
}

// New returns a data plane that forwards nothing until Run.
func New(config Config, initial Cluster) *Plane {
	p := &Plane{driver: config.Driver, tables: config.Tables, cpus: config.CPUs, epoch: time.Now()}
	p.notices, p.orders = make(chan Notice, maxNotices), make(chan func(*Worker), maxOrders)
	p.balancer, p.answers = balancer.New(config.Tables.hasher), make(chan Door, maxAnswers)
	p.liveness.condition = config.Condition
	for id, linkConfig := range config.Links {
		p.links = append(p.links, newLink(port.ID(id), linkConfig, config.Driver.MAC(port.ID(id))))
	}
	p.fragments = newFragments(max(config.Links[Access].MTU, config.Links[Core].MTU))
	for index := range config.Workers {
		p.workers = append(p.workers, newWorker(p, index, config.Workers > 1))
	}
	p.cluster.Store(&cluster{})
	p.SetCluster(initial)
	p.view.Store(&failover.View{})
	return p
}

// View is the node's latest verdict on itself and its peers.
func (p *Plane) View() failover.View { return *p.view.Load() }

// Run forwards until ctx ends.
func (p *Plane) Run(ctx context.Context) error {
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
	return workers.Wait()
}

func (p *Plane) pin(index int) error {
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
func (p *Plane) Worker(index int) *Worker {
	w := p.workers[index]
	w.queue = p.driver.Queue(index)
	return w
}
