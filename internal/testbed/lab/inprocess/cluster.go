// Package inprocess runs a whole cluster within one process, and needs no privilege.
//
// [Up] returns a [Cluster], which implements [lab.Testbed] with the same names and addresses as
// the namespace lab. The nodes are the real ones, run as goroutines, with their data in a temporary
// directory. Only their networks are simulated, and no packet leaves the process:
//
//   - router.go carries the frames of the access, core and interconnect links, over the mem driver.
//   - control.go carries the control network's TCP: raft, gRPC and HTTP.
//   - datagram.go carries the control network's UDP: PFCP.
//
// The caller must call [Cluster.Down], after which no goroutine of the cluster is left.
package inprocess

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/mem"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/node"
	"github.com/bricks/bricks/internal/node/config"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// electionTimeout is raft's election timeout. It is short because these nodes are small, and stall together if at all.
const electionTimeout = 300 * time.Millisecond

// Cluster is a set of nodes in this process, with their simulated networks. It implements [lab.Testbed].
type Cluster struct {
	dir       string // holds every node's data directory
	log       zerolog.Logger
	machines  []*machine
	router    *router
	control   controlNetwork
	datagrams datagramNetwork
}

// machine is a node's simulated host: the state that outlives a restart of the node.
type machine struct {
	config      *config.Node
	devices     map[string]*mem.Device    // by link name
	addresses   map[lab.Link][2]inet.Addr // by link, then by address family
	isolated    atomic.Bool               // all its links are cut
	partitioned atomic.Bool               // Partition has put it on the far side of the control network

	mutex sync.Mutex   // guards stop
	stop  func() error // stops the node and waits for it; nil unless it is running
}

// Up starts a cluster, and returns once it is healthy. It uses only Nodes, Workers and Settings from options.
func Up(ctx context.Context, options lab.Options, log zerolog.Logger) (*Cluster, error) {
	if options.Nodes < 0 || options.Nodes > lab.MaxNodes {
		return nil, fmt.Errorf("a cluster has 1 to %d nodes", lab.MaxNodes)
	}
	dir, err := os.MkdirTemp("", "bricks-")
	if err != nil {
		return nil, err
	}
	c := &Cluster{dir: dir, log: log}
	c.router = newRouter(c)
	var members []config.Member
	for n := range cmp.Or(options.Nodes, 4) {
		members = append(members, config.Member{Name: lab.NodeName(n + 1), Address: lab.PeerAddress(lab.NodeName(n + 1))})
	}
	for _, member := range members {
		m := c.newMachine(member.Name, options.Settings)
		m.config.Members = members
		m.config.Workers = options.Workers
		m.config.Listen.API = lab.APIAddress(member.Name)
		m.config.TLS.Plaintext = slices.Clone(config.Listeners) // nothing leaves this process
		c.machines = append(c.machines, m)
		configErr := m.config.Complete()
		err = cmp.Or(err, configErr)
	}
	for _, m := range c.machines {
		if err == nil {
			err = c.Launch(m.config.Name)
		}
	}
	if err == nil {
		err = c.await(ctx, members[0].Name, (*api.Status).GetHealthy)
	}
	if err != nil {
		return nil, errors.Join(err, c.Down())
	}
	return c, nil
}

// newMachine returns a machine with the node's configuration, and with its devices connected to the simulated links.
func (c *Cluster) newMachine(name string, settings map[string]string) *machine {
	m := &machine{config: lab.NodeConfig(name, settings), devices: map[string]*mem.Device{}, addresses: map[lab.Link][2]inet.Addr{}}
	m.config.DataDir = c.DataDir(name)
	for _, link := range []lab.Link{lab.Access, lab.Core, lab.Interconnect} {
		m.devices[string(link)] = &mem.Device{
			MAC:  lab.NodeMAC(name, link),
			Wire: eachFrame(func(frame []byte) { c.fromNode(m, link, frame) }),
		}
		var byFamily [2]inet.Addr
		for family, text := range link.Addresses(lab.NodeHost(name)) {
			byFamily[family] = inet.AddrFrom(netip.MustParseAddr(text))
		}
		m.addresses[link] = byFamily
	}
	return m
}

// DataDir is where a node keeps its state.
func (c *Cluster) DataDir(name string) string { return filepath.Join(c.dir, name) }

// withMachine runs work on a node's machine, under the machine's lock.
func (c *Cluster) withMachine(name string, work func(*machine) error) error {
	i := slices.IndexFunc(c.machines, func(m *machine) bool { return m.config.Name == name })
	if i < 0 {
		return fmt.Errorf("there is no node %q", name)
	}
	c.machines[i].mutex.Lock()
	defer c.machines[i].mutex.Unlock()
	return work(c.machines[i])
}

// Launch starts a node, and does not wait for it to forward.
func (c *Cluster) Launch(name string) error {
	return c.withMachine(name, func(m *machine) (err error) {
		if m.stop != nil {
			return fmt.Errorf("%s is running already", name)
		}
		host := node.Host{
			Peer: c.control.listen(m, m.config.PeerAddress()), API: c.control.listen(m, m.config.Listen.API),
			Metrics: c.control.listen(m, lab.MetricsAddress(name)), Status: c.control.listen(m, lab.StatusAddress(name)),
			Log: c.log.With().Str("node", name).Logger(), ElectionTimeout: electionTimeout, PFCP: datagramHost{&c.datagrams, m},
			Dial: func(ctx context.Context, address string) (net.Conn, error) { return c.control.dial(ctx, m, address) },
		}
		host.Driver, err = mem.Open(m.config.Ports(), m.devices)
		if err != nil {
			return err
		}
		n, err := node.New(m.config, host)
		if err != nil {
			return err
		}
		ctx, cancel := context.WithCancel(context.Background())
		ended := make(chan error, 1)
		go func() { ended <- n.Run(ctx) }()
		m.stop = func() error {
			cancel()
			return <-ended
		}
		return nil
	})
}

// Start implements [lab.Testbed].
func (c *Cluster) Start(ctx context.Context, name string) error {
	if err := c.Launch(name); err != nil {
		return err
	}
	return c.await(ctx, name, lab.Forwards(name))
}

// await polls one node for the cluster's status until accept returns true.
func (c *Cluster) await(ctx context.Context, name string, accept func(*api.Status) bool) error {
	cluster, err := client.New([]string{lab.APIAddress(name)}, c.Dial)
	if err != nil {
		return err
	}
	defer cluster.Close()
	ctx, cancel := context.WithTimeout(ctx, lab.StartTimeout)
	defer cancel()
	_, err = cluster.Await(ctx, accept)
	return err
}

// Kill implements [lab.Testbed]. It isolates the node first, so that the other nodes see a crash and no graceful stop.
func (c *Cluster) Kill(name string) error {
	return c.withMachine(name, func(m *machine) error {
		if m.stop == nil {
			return fmt.Errorf("%s: %w", name, lab.ErrNotRunning)
		}
		wasIsolated := m.isolated.Swap(true)
		c.control.reset(m)
		err := m.stop()
		m.stop = nil
		m.isolated.Store(wasIsolated)
		return err
	})
}

// Isolate implements [lab.Testbed].
func (c *Cluster) Isolate(name string) error {
	return c.withMachine(name, func(m *machine) error {
		m.isolated.Store(true)
		return nil
	})
}

// Heal implements [lab.Testbed].
func (c *Cluster) Heal(name string) error {
	return c.withMachine(name, func(m *machine) error {
		m.isolated.Store(false)
		return nil
	})
}

// Partition cuts the control network between the given nodes and the rest, and
// mends any earlier partition. Clients still reach both sides.
func (c *Cluster) Partition(side ...string) {
	for _, m := range c.machines {
		m.partitioned.Store(slices.Contains(side, m.config.Name))
	}
}

// Nodes implements [lab.Testbed].
func (c *Cluster) Nodes() (names []string) {
	for _, m := range c.machines {
		names = append(names, m.config.Name)
	}
	return names
}

// Dial implements [lab.Testbed].
func (c *Cluster) Dial(ctx context.Context, address string) (net.Conn, error) {
	return c.control.dial(ctx, nil, address)
}

// DialAPI implements [lab.Testbed].
func (c *Cluster) DialAPI(ctx context.Context, address string) (net.Conn, error) {
	return c.Dial(ctx, address)
}

// ListenUDP implements [lab.Testbed].
func (c *Cluster) ListenUDP(address netip.AddrPort) (inet.Socket, error) {
	return c.datagrams.listen(nil, address)
}

// OpenWire implements [lab.Testbed].
func (c *Cluster) OpenWire() (port.Driver, error) {
	driver, err := mem.Open(port.Config{Queues: 1, Devices: []port.Device{{Name: "ran"}, {Name: "net"}}},
		map[string]*mem.Device{"ran": c.router.sim[lab.Access], "net": c.router.sim[lab.Core]})
	if err != nil {
		return nil, err
	}
	return driver, nil
}

// Down implements [lab.Testbed].
func (c *Cluster) Down() (err error) {
	for _, name := range c.Nodes() {
		if killErr := c.Kill(name); !errors.Is(killErr, lab.ErrNotRunning) {
			err = errors.Join(err, killErr)
		}
	}
	return errors.Join(err, os.RemoveAll(c.dir))
}
