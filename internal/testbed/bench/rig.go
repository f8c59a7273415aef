package bench

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/mem"
	"github.com/bricks/bricks/internal/inet"
)

const routerMAC inet.MAC = 0x02_00_00_00_01_00

const (
	routerHost    = 254
	warmUpTimeout = 10 * time.Second
)

func macOf(node int) inet.MAC { return 0x02_00_00_00_00_01 + inet.MAC(node) }

func addressOn(link port.ID, host int) netip.Addr {
	return netip.AddrFrom4([4]byte{198, 18, byte(10 + 10*link), byte(host)})
}

// station is a worker over the mem driver, which the benchmark polls itself. It
// holds on to what the worker sends, to be looked at once the clock has stopped.
type station struct {
	plane *dataplane.Forwarder
	port.Queue
	worker  *dataplane.Worker
	devices []*mem.Device // its node's, by link
	index   int           // among its node's workers
	sent    [3][]port.Packet
	waiting int // frames
}

func (s *station) Send(to port.ID, packets []port.Packet) int {
	s.sent[to] = append(s.sent[to], packets...)
	return len(packets)
}

func (s *station) deliver(link port.ID, frames ...[]byte) {
	s.devices[link].Deliver(s.index, frames...)
	s.waiting += len(frames)
}

// stationDriver gives a node's workers their stations.
type stationDriver struct {
	port.Driver
	stations []*station
}

func (d stationDriver) Queue(index int) port.Queue { return d.stations[index] }

// newStations returns the workers of one of a cluster's nodes, which share the slots evenly.
func newStations(self, nodes, workers int, tables *dataplane.Tables) ([]*station, error) {
	var devices []*mem.Device
	ports, named := port.Config{Queues: workers}, map[string]*mem.Device{}
	ready := failover.Condition{CaughtUp: true, Slots: failover.SlotSet{}.Not()}
	conf := dataplane.Config{Workers: workers, Tables: tables}
	for link, name := range port.LinkNames {
		named[name] = &mem.Device{MAC: macOf(self), Capacity: 2 * backlog}
		devices, ports.Devices = append(devices, named[name]), append(ports.Devices, port.Device{Name: name})
		conf.Links = append(conf.Links, dataplane.LinkConfig{
			MTU: 1500, Addresses: []netip.Prefix{netip.PrefixFrom(addressOn(port.ID(link), self+1), 24)},
			Gateways: []netip.Addr{addressOn(port.ID(link), routerHost)},
		})
	}
	driver, err := mem.Open(ports, named)
	if err != nil {
		return nil, err
	}
	stations := make([]*station, workers)
	conf.Driver = stationDriver{driver, stations}
	plane := dataplane.New(conf, describeCluster(self, nodes))
	plane.Tell(link.SetCondition{Condition: ready})
	for index := range stations {
		stations[index] = &station{Queue: driver.Queue(index), devices: devices, index: index}
		stations[index].plane, stations[index].worker = plane, plane.Worker(index)
	}
	for link := range devices {
		stations[0].deliver(port.ID(link), announcement(addressOn(port.ID(link), routerHost), routerMAC))
	}
	return stations, nil
}

func describeCluster(self, nodes int) link.Cluster {
	cluster := link.Cluster{
		Layout: failover.Layout{Self: failover.Node(self), Members: 1<<nodes - 1, Interval: 5 * time.Millisecond, Timeout: time.Hour},
		GTPU:   []netip.Addr{gatewayAddress}, Addresses: map[failover.Node][3][]netip.Addr{},
	}
	for slot := range slots {
		cluster.Holders = append(cluster.Holders, []failover.Node{failover.Node(slot % nodes)})
	}
	for node := range nodes {
		cluster.Addresses[failover.Node(node)] = [3][]netip.Addr{port.Interconnect: {addressOn(port.Interconnect, node+1)}}
	}
	return cluster
}

func announcement(address netip.Addr, mac inet.MAC) []byte {
	frame := make([]byte, 64)
	_, to, etherType := inet.Discovery{Target: inet.AddrFrom(address), MAC: mac}.Put(frame[inet.EthernetSize:])
	inet.Ethernet{Destination: to, Source: mac, Type: etherType}.Put(frame[:inet.EthernetSize])
	return frame
}

// rig is a station of each node of a cluster, which take turns on one core, and a tester.
type rig struct {
	*tester
	stations []*station
	epoch    time.Time
	trial
}

// trial is what some packets took. Making and checking frames, and carrying them
// between nodes, are the tester's work and the wires', and not on the clock.
type trial struct {
	packets, crossings int
	busy               time.Duration
}

func (t trial) mpps() float64 { return float64(t.packets) / t.busy.Seconds() / 1e6 }

func newRig(sessions int, stations ...*station) *rig {
	return &rig{tester: newTester(sessions), stations: stations, epoch: time.Now()}
}

// poll lets a station take all that waits for it.
func (r *rig) poll(s *station) {
	for s.waiting > 0 {
		begun := time.Since(r.epoch)
		frames := s.worker.Poll()
		r.busy += time.Since(r.epoch) - begun
		if s.waiting -= frames; frames == 0 { // the ring overflowed, which the verdict will show
			s.waiting = 0
		}
		for link, packets := range s.sent {
			for _, packet := range packets {
				r.carry(s, port.ID(link), packet.Bytes())
			}
			s.Free(packets)
			s.sent[link] = packets[:0]
		}
	}
}

func (r *rig) carry(from *station, link port.ID, frame []byte) {
	if link != port.Interconnect {
		r.check(link, frame)
		return
	}
	if len(frame) == frameSizes[port.Core]+interconnect.Overhead {
		r.crossings++
	}
	for node, s := range r.stations {
		if to := inet.MACFrom(frame); s != from && (to == macOf(node) || to.IsGroup()) {
			s.deliver(link, frame)
		}
	}
}

func (r *rig) drain() {
	for busy := true; busy; {
		busy = false
		for _, s := range r.stations {
			busy = busy || s.waiting > 0
			r.poll(s)
		}
	}
}

// send gives each node in turn a burst. A lone packet has the cluster to itself.
func (r *rig) send(link port.ID, packets, burst int) (trial, error) {
	for r.trial = (trial{}); r.packets < packets; {
		for _, s := range r.stations {
			s.deliver(link, r.next(link, burst, s.devices[link].MAC)...)
			if r.poll(s); burst == 1 {
				r.drain()
			}
			r.packets += burst
		}
	}
	r.drain()
	return r.trial, r.verdict()
}

// warmUp returns once the nodes forward, which they do not right after a start or a pause.
func (r *rig) warmUp(link port.ID) (err error) {
	for deadline := time.Now().Add(warmUpTimeout); time.Now().Before(deadline); {
		if _, err = r.send(link, 4*backlog, backlog); err == nil {
			return nil
		}
	}
	return fmt.Errorf("%s: %w", directions[link], err)
}

func (r *rig) measure(link port.ID, packets, burst int) (trial, error) {
	if err := r.warmUp(link); err != nil {
		return trial{}, err
	}
	return r.send(link, packets, burst)
}
