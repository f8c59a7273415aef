// Package lab builds a whole network on one machine, out of network namespaces:
//
//	ran ──┐          ┌─ access ─┬────┬────┬────┐
//	      ├─ router ─┤          n1   n2   n3   n4 ── interconnect
//	net ──┘    │     └─ core ───┴────┴────┴────┤
//	ctl ───────┴─────── control ───────────────┘
//
// The four shared links are bridges in the namespace "switch". The router spreads
// both directions over the nodes by ECMP. Nothing has a route out.
package lab

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/node"
)

// Testbed is a running cluster with a network around it: a Lab, or its stand-in
// within one process.
type Testbed interface {
	// Dial connects from where the operator stands.
	Dial(ctx context.Context, address string) (net.Conn, error)
	// DialAPI does too, and shows an admin's certificate if the nodes want one.
	DialAPI(ctx context.Context, address string) (net.Conn, error)
	// ListenUDP opens a socket there too, for an SMF. Port 0 picks a free one.
	ListenUDP(address netip.AddrPort) (inet.Socket, error)
	// OpenWire attaches a simulator at SimRAN (device 0) and SimServers (device 1).
	// Its frames go from SimMAC to RouterMAC.
	OpenWire() (port.Driver, error)
	Nodes() []string

	// Kill stops a node with no warning. Start brings it back with its data, and
	// returns once it forwards.
	Kill(name string) error
	Start(ctx context.Context, name string) error
	// Isolate silently cuts all of a node's links, and Heal mends them.
	Isolate(name string) error
	Heal(name string) error

	Down() error
}

// Connect returns a client of all of a testbed's nodes.
func Connect(t Testbed) (*client.Client, error) { return client.New(Servers(t.Nodes()), t.DialAPI) }

// MaxNodes is the size of the largest lab.
const MaxNodes = 32

// Stations that the simulator plays. They are on the links of ran and net, but
// those hosts do not own them, so their kernels keep out of it.
var (
	SimRAN     = addresses("198.18.1.10", "198.18.1.11", "2001:db8:1::10")
	SimServers = addresses("198.18.2.10", "2001:db8:2::10")
)

// The cluster's addresses and its subscribers', by family.
var (
	GTPU        = addresses("198.18.0.1", "2001:db8::1")
	Subscribers = []netip.Prefix{netip.MustParsePrefix("100.64.0.0/10"), netip.MustParsePrefix("2001:db8:100::/40")}
)

// The two ends of PFCP: the cluster's address and Node ID, and the address of ctl.
var (
	PFCP = netip.MustParseAddrPort("198.19.0.1:8805")
	SMF  = netip.MustParseAddr("198.19.0.2")
)

// Ethernet addresses.
const (
	RouterMAC inet.MAC = 0x02_00_00_00_00_01
	SimMAC    inet.MAC = 0x02_00_00_00_00_02
)

// MTU is that of every link but the interconnect.
const MTU = 1500

// Link is one of the networks that the nodes share. Its name is also its
// interface's in each node.
type Link string

// The links.
const (
	Access       Link = "access"
	Core         Link = "core"
	Interconnect Link = "interconnect"
	Control      Link = "control"
)

// Links lists them all.
var Links = []Link{Access, Core, Interconnect, Control}

func (l Link) mtu() int {
	if l == Interconnect {
		return MTU + 100
	}
	return MTU
}

const (
	routerHost = 1
	// Subscribers must reach neither the control network nor the base stations.
	protected = "198.19.0.0/24,198.18.1.0/24,2001:db8:1::/64"
	services  = "198.18.3.0/24"
	pools     = "100.127.0.0/16,2001:db8:1ff::/48"
)

// Prefixes returns the addresses of one host on the link: IPv4, then IPv6 if it has any.
func (l Link) Prefixes(host int) []string {
	switch l {
	case Control:
		return []string{fmt.Sprintf("198.19.0.%d/24", host)}
	case Interconnect:
		return []string{fmt.Sprintf("198.18.30.%d/24", host)}
	}
	network := map[Link]int{Access: 10, Core: 20}[l]
	return []string{fmt.Sprintf("198.18.%d.%d/24", network, host), fmt.Sprintf("2001:db8:%d::%d/64", network, host)}
}

// Addresses is Prefixes without their lengths.
func (l Link) Addresses(host int) (bare []string) {
	for _, prefix := range l.Prefixes(host) {
		address, _, _ := strings.Cut(prefix, "/")
		bare = append(bare, address)
	}
	return bare
}

// NodeName is the name of node number n, from 1.
func NodeName(n int) string { return "n" + strconv.Itoa(n) }

// NodeNumber is the reverse of NodeName. It returns 0 for any other name.
func NodeNumber(name string) int {
	if n, _ := strconv.Atoi(strings.TrimPrefix(name, "n")); n > 0 && NodeName(n) == name {
		return n
	}
	return 0
}

// NodeHost is a node's host number on every link.
func NodeHost(name string) int { return 10 + NodeNumber(name) }

// NodeMAC is a node's address on a link.
func NodeMAC(name string, link Link) inet.MAC {
	return 0x02<<40 | inet.MAC(1+slices.Index(Links, link))<<8 | inet.MAC(NodeNumber(name))
}

func controlAddress(name string, tcpPort int) string {
	return fmt.Sprintf("%s:%d", Control.Addresses(NodeHost(name))[0], tcpPort)
}

// PeerAddress is where a node listens for the others.
func PeerAddress(name string) string { return controlAddress(name, api.DefaultPort+1) }

// MetricsAddress is where a node serves /metrics.
func MetricsAddress(name string) string { return controlAddress(name, api.DefaultPort+2) }

// StatusAddress is where a node serves its status page.
func StatusAddress(name string) string { return controlAddress(name, api.DefaultPort+3) }

// APIAddress is where a node serves gRPC.
func APIAddress(name string) string { return controlAddress(name, api.DefaultPort) }

// Servers lists the nodes' API addresses.
func Servers(nodes []string) (servers []string) {
	for _, name := range nodes {
		servers = append(servers, APIAddress(name))
	}
	return servers
}

// NodeConfig is a node's configuration, but for its data directory and its
// listeners. Odd nodes are in the region east, and even ones in west.
func NodeConfig(name string, settings map[string]string) *node.Config {
	link := func(l Link) node.Link {
		config := node.Link{Device: string(l), MTU: l.mtu(), Addresses: l.Prefixes(NodeHost(name))}
		if l != Interconnect {
			config.Gateways = l.Addresses(routerHost)
		}
		return config
	}
	cluster := map[string]string{
		"gtpu_addresses": GTPU[0].String() + "," + GTPU[1].String(), "protected": protected,
		"pfcp.address": PFCP.String(), "pfcp.peers": "198.19.0.0/24", "pfcp.pools": pools,
	}
	maps.Copy(cluster, settings)
	return &node.Config{
		Name: name, Region: []string{"west", "east"}[NodeNumber(name)%2], Cluster: cluster,
		Links: node.Links{Access: link(Access), Core: link(Core), Interconnect: link(Interconnect)},
	}
}

func addresses(texts ...string) (parsed []netip.Addr) {
	for _, text := range texts {
		parsed = append(parsed, netip.MustParseAddr(text))
	}
	return parsed
}
