package lab

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/node/config"
)

// MaxNodes is the size of the largest lab.
const MaxNodes = 32

// The base stations and the servers that the simulator plays. They are on the subnets of the lab's
// namespaces "ran" and "net", but the kernel there does not own the addresses, and so does not answer.
// Each list has its IPv4 addresses first, and one IPv6 address last.
var (
	SimRAN     = mustParseAddrs("198.18.1.10", "198.18.1.11", "2001:db8:1::10")
	SimServers = mustParseAddrs("198.18.2.10", "2001:db8:2::10")
)

// The cluster's GTP-U addresses and the UEs' prefixes, indexed by [inet.Family].
var (
	GTPU        = mustParseAddrs("198.18.0.1", "2001:db8::1")
	Subscribers = []netip.Prefix{netip.MustParsePrefix("100.64.0.0/10"), netip.MustParsePrefix("2001:db8:100::/40")}
)

// The two ends of PFCP: the cluster's address, which is also its Node ID, and the SMF's in the namespace "ctl".
var (
	PFCP = netip.MustParseAddrPort("198.19.0.1:8805")
	SMF  = netip.MustParseAddr("198.19.0.2")
)

// The Ethernet addresses of the router and the simulator, on the links between them.
const (
	RouterMAC inet.MAC = 0x02_00_00_00_00_01
	SimMAC    inet.MAC = 0x02_00_00_00_00_02
)

// MTU is the MTU of every link but the interconnect.
const MTU = 1500

// Link is one of the networks that the nodes share. Its value is also the name of
// each node's interface on that network.
type Link string

// The links.
const (
	Access       Link = "access"
	Core         Link = "core"
	Interconnect Link = "interconnect"
	Control      Link = "control"
)

// Links lists every link. Access and Core are at the indices of their devices in a simulator's driver.
var Links = []Link{Access, Core, Interconnect, Control}

func (l Link) mtu() int {
	if l == Interconnect {
		return MTU + 100 // room for the headers that a packet gets between nodes
	}
	return MTU
}

const (
	// routerHost is the router's host number: the last part of its addresses.
	routerHost = 1
	// protected lists what UEs must not reach: the control network and the base stations.
	protected = "198.19.0.0/24,198.18.1.0/24,2001:db8:1::/64"
	// services is routed to the cluster, for the addresses of load-balanced services.
	services = "198.18.3.0/24"
	// pools are where the cluster takes UE addresses from, when an SMF asks it to choose.
	pools = "100.127.0.0/16,2001:db8:1ff::/48"
)

// Prefixes returns the addresses of a host number on the link, in CIDR notation: IPv4, then IPv6 if the link has it.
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

// NodeHost returns a node's host number, which is the last part of its address on every link.
func NodeHost(name string) int { return 10 + NodeNumber(name) }

// NodeMAC returns a node's Ethernet address on a link: 02:00:00:00:LINK:NODE.
func NodeMAC(name string, link Link) inet.MAC {
	return 0x02<<40 | inet.MAC(1+slices.Index(Links, link))<<8 | inet.MAC(NodeNumber(name))
}

func controlAddress(name string, tcpPort int) string {
	return fmt.Sprintf("%s:%d", Control.Addresses(NodeHost(name))[0], tcpPort)
}

// PeerAddress is where a node listens for the other nodes.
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

// NodeConfig returns a node's configuration, without its data directory and its listeners. The
// settings override the lab's defaults. Odd nodes are in the region east, and even nodes in west.
func NodeConfig(name string, settings map[string]string) *config.Node {
	link := func(l Link) config.Link {
		conf := config.Link{Device: string(l), MTU: l.mtu(), Addresses: l.Prefixes(NodeHost(name))}
		if l != Interconnect {
			conf.Gateways = l.Addresses(routerHost)
		}
		return conf
	}
	cluster := map[string]string{
		"gtpu_addresses": GTPU[0].String() + "," + GTPU[1].String(), "protected": protected,
		"pfcp.address": PFCP.String(), "pfcp.peers": "198.19.0.0/24", "pfcp.pools": pools,
	}
	maps.Copy(cluster, settings)
	return &config.Node{
		Name: name, Region: []string{"west", "east"}[NodeNumber(name)%2], Cluster: cluster,
		Links: config.Links{Access: link(Access), Core: link(Core), Interconnect: link(Interconnect)},
	}
}

func mustParseAddrs(texts ...string) (parsed []netip.Addr) {
	for _, text := range texts {
		parsed = append(parsed, netip.MustParseAddr(text))
	}
	return parsed
}
