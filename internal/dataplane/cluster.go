package dataplane

import (
	"net/netip"
	"slices"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/capture"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/neighbor"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// cluster is the cluster's members and settings (a link.Cluster), in the form that workers read.
// It never changes: setCluster replaces it whole.
type cluster struct {
	failover.Layout
	id             uint32       // the cluster's ID, as interconnect headers carry it
	flowKeys       bool         // downlink TCP and UDP are looked up by their 5-tuple
	refuseOversize bool         // a downlink packet that is too big and forbids fragmenting gets an ICMP error
	gtpu           [2]inet.Addr // the cluster's GTP-U addresses, by IP family
	protected      prefixSet    // the networks that UEs may not reach
	members        [failover.MaxNodes]member
	buffering      link.Buffering
	// netifs has one interface for each link, and then one for each further network instance (a VLAN on the core link).
	netifs []*netif

	// The fast path checks an address further only if it is in these sets, which cover unroutable networks, protected
	// networks, and the addresses of load-balanced services and their back ends. So other traffic costs the same,
	// however many of those there are.
	specialSources, specialDestinations slash16Set

	captureNetwork capture.Network
}

// member is what workers need to know of one node.
type member struct {
	addresses [port.MaxLinks][2]inet.Addr // by link and IP family
	nextHop   *neighbor.Entry             // towards the node on the interconnect; nil for this node
}

func (m *member) interconnectAddress() inet.Addr { return m.addresses[port.Interconnect][inet.V4] }

// setCluster replaces the cluster's members, settings and services. Each worker follows from its next poll.
func (f *Forwarder) setCluster(from link.Cluster) {
	c := &cluster{
		Layout:         from.Layout,
		id:             from.ID & interconnect.ClusterMask,
		buffering:      from.Buffering,
		flowKeys:       from.FlowKeys,
		refuseOversize: from.RefuseOversize,
		netifs:         f.netifsWith(from.Instances),
	}
	c.Holders = nil // the message's slices are only lent
	for _, holders := range from.Holders {
		c.Holders = append(c.Holders, slices.Clone(holders))
	}
	for _, prefix := range from.Protected {
		c.protected.add(prefix)
	}
	c.gtpu = c.addOwnAddresses(from.GTPU)
	for node, addresses := range from.Addresses {
		m := &c.members[node]
		for id := range addresses {
			m.addresses[id] = c.addOwnAddresses(addresses[id])
		}
		if node != c.Self && len(f.netifs) > int(port.Interconnect) && !m.interconnectAddress().IsZero() {
			m.nextHop = f.netifs[port.Interconnect].pinNextHop(m.interconnectAddress())
		}
	}
	for _, nif := range f.netifs {
		for _, prefix := range nif.config.Addresses {
			if nif.id != port.Core { // servers that UEs use may be on the core link
				c.protected.add(prefix)
			}
		}
	}
	c.findSpecialNetworks(from.Services)
	c.captureNetwork = capture.Network{
		GTPU: c.gtpu, CoreVLAN: f.netifs[port.Core].config.VLAN, HasInstances: c.netifs[len(c.netifs)-1].instance != 0,
	}
	f.cluster.Store(c)
	f.balancer.SetServices(from.Services, from.MaxConnections, f.now())
}

// netifsWith returns the links' interfaces, followed by one for the VLAN of each further
// network instance. A network instance that exists already keeps its interface, and so its neighbors.
func (f *Forwarder) netifsWith(instances []uint16) []*netif {
	netifs, core := slices.Clone(f.netifs), f.netifs[port.Core]
	for _, vlan := range instances {
		nif := f.cluster.Load().coreNetif(vlan)
		if nif == nil {
			config := core.config
			config.VLAN = vlan
			nif = newNetif(port.Core, config, core.mac)
			nif.instance = vlan
		}
		netifs = append(netifs, nif)
	}
	return netifs
}

// addOwnAddresses protects some of the cluster's own addresses from UEs, and returns them by IP family.
func (c *cluster) addOwnAddresses(addresses []netip.Addr) (byFamily [2]inet.Addr) {
	for _, address := range addresses {
		byFamily[inet.AddrFrom(address).Family()] = inet.AddrFrom(address)
		c.protected.add(netip.PrefixFrom(address, address.BitLen()))
	}
	return byFamily
}

// findSpecialNetworks fills specialSources and specialDestinations, once c.protected is complete.
func (c *cluster) findSpecialNetworks(services []link.Service) {
	c.specialSources, c.specialDestinations = martians, martians
	for _, prefix := range c.protected.prefixes[inet.V4] {
		base, mask := prefix.IPv4()
		for network := range ^mask>>16 + 1 {
			c.specialDestinations.add(base + network<<16)
		}
	}
	for _, service := range services {
		if service.Address.Is4() {
			c.specialDestinations.add(service.Address.Uint32())
			c.protected.addToBitmap(service.Address.Uint32()) // so that one test rules out both kinds of destination
			for _, backend := range service.Backends {
				c.specialSources.add(backend.Address.Uint32())
			}
		}
	}
}

// coreNetif returns the core interface of a network instance, or nil if there is no such instance.
func (c *cluster) coreNetif(instance uint16) *netif {
	for _, nif := range c.netifs {
		if nif.id == port.Core && nif.instance == instance {
			return nif
		}
	}
	return nil
}

// isFromMember reports whether an interconnect packet with this header and source address comes from a member.
func (c *cluster) isFromMember(header *interconnect.Header, source inet.Addr) bool {
	return header.Cluster == c.id && header.Sender < failover.MaxNodes && source == c.members[header.Sender].interconnectAddress()
}

// hasAddress reports whether any of the given nodes is configured with an address on a link.
func (c *cluster) hasAddress(nodes failover.NodeSet, id port.ID, address inet.Addr) bool {
	for node := range nodes.All() {
		if c.members[node].addresses[id][address.Family()] == address {
			return true
		}
	}
	return false
}
