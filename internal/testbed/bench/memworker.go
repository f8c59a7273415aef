package bench

import (
	"net/netip"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/dataplane"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/mem"
	"github.com/bricks/bricks/internal/dataplane/tables"
)

// memWorker is one worker (forwarding loop) of a real forwarder, over the in-memory driver. It has no thread, because
// the benchmark polls it. A memWorker is also that worker's queue, and keeps what the worker sends, to be checked once
// the clock has stopped.
type memWorker struct {
	forwarder *dataplane.Forwarder
	port.Queue
	worker  *dataplane.Worker
	devices []*mem.Device    // its node's devices, by link
	index   int              // among its node's workers
	sent    [3][]port.Packet // by link
	waiting int              // the number of frames that were delivered to it, and that it has not received yet
}

// Send keeps the packets in w.sent, and does not pass them to the driver.
func (w *memWorker) Send(to port.ID, packets []port.Packet) int {
	w.sent[to] = append(w.sent[to], packets...)
	return len(packets)
}

// deliver puts frames into the worker's receive ring on a link.
func (w *memWorker) deliver(to port.ID, frames ...[]byte) {
	w.devices[to].Deliver(w.index, frames...)
	w.waiting += len(frames)
}

// memWorkerDriver is the in-memory driver, with memWorkers in place of its queues.
type memWorkerDriver struct {
	port.Driver
	workers []*memWorker
}

func (d memWorkerDriver) Queue(index int) port.Queue { return d.workers[index] }

// newMemNode creates the forwarder of node self, in a cluster of so many nodes, and returns its workers.
// The forwarder has the given tables and no control plane, and is told that its tables are up to date, so that it
// forwards.
func newMemNode(self, nodes, workerCount int, tables *tables.Tables) ([]*memWorker, error) {
	var devices []*mem.Device
	ports, devicesByName := port.Config{Queues: workerCount}, map[string]*mem.Device{}
	ready := failover.Condition{CaughtUp: true, Slots: failover.SlotSet{}.Not()}
	conf := dataplane.Config{Workers: workerCount, Tables: tables}
	for id, name := range port.LinkNames {
		device := &mem.Device{MAC: nodeMAC(self), Capacity: 2 * fullBurst}
		devices, devicesByName[name] = append(devices, device), device
		ports.Devices = append(ports.Devices, port.Device{Name: name})
		conf.Links = append(conf.Links, dataplane.LinkConfig{
			MTU: 1500, Addresses: []netip.Prefix{netip.PrefixFrom(addressOn(port.ID(id), self+1), 24)},
			Gateways: []netip.Addr{addressOn(port.ID(id), routerHost)},
		})
	}
	driver, err := mem.Open(ports, devicesByName)
	if err != nil {
		return nil, err
	}
	workers := make([]*memWorker, workerCount)
	conf.Driver = memWorkerDriver{driver, workers}
	forwarder := dataplane.New(conf, describeCluster(self, nodes))
	forwarder.Tell(link.SetCondition{Condition: ready})
	for index := range workers {
		workers[index] = &memWorker{forwarder: forwarder, Queue: driver.Queue(index), devices: devices, index: index}
		workers[index].worker = forwarder.Worker(index) // this takes workers[index] as its queue
	}
	for id := range devices {
		workers[0].deliver(port.ID(id), arpFrame(addressOn(port.ID(id), routerHost), routerMAC))
	}
	return workers, nil
}

// describeCluster returns what the control plane would tell node self of its cluster. The nodes share the slots (groups
// of sessions) evenly, and no slot has a standby node. The heartbeat timeout is an hour, because nodes stand still
// between their turns.
func describeCluster(self, nodes int) link.Cluster {
	cluster := link.Cluster{
		Layout: failover.Layout{Self: failover.Node(self), Members: 1<<nodes - 1, Interval: 5 * time.Millisecond, Timeout: time.Hour},
		GTPU:   []netip.Addr{gtpuAddress}, Addresses: map[failover.Node][3][]netip.Addr{},
	}
	for slot := range slots {
		cluster.Holders = append(cluster.Holders, []failover.Node{failover.Node(slot % nodes)})
	}
	for node := range nodes {
		cluster.Addresses[failover.Node(node)] = [3][]netip.Addr{port.Interconnect: {addressOn(port.Interconnect, node+1)}}
	}
	return cluster
}
