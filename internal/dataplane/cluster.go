package dataplane

import (
	"net/netip"
	"slices"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// cluster is a Cluster in the form that workers read.
type cluster struct {
	failover.Layout
	id             uint32
	flowKeys       bool
	refuseOversize bool
	gtpu           [2]inet.Addr // by family
	protected      prefixSet
	members        [failover.MaxNodes]member
	buffering      link.Buffering
	// links has the plane's, and then one for each further network instance.
	links []*netif

	// The plain path looks closer only at these: martians, back ends, services and what is protected.
	// So it does the same for other traffic, whether or not there are any.
	oddSources, oddDestinations networks
}

// networks is a set of IPv4 /16s.
type networks [1 << 16 / 64]uint64

func (s *networks) has(a uint32) bool { return s[a>>22]>>(a>>16%64)&1 != 0 }
func (s *networks) add(a uint32)      { s[a>>22] |= 1 << (a >> 16 % 64) }

var martians = func() (s networks) {
	for network := range uint32(1 << 16) {
		if !inet.Routable4(network << 16) {
			s.add(network << 16)
		}
	}
	return s
}()

func (c *cluster) findOddNetworks(services []link.Service) {
	c.oddSources, c.oddDestinations = martians, martians
	for _, prefix := range c.protected.prefixes[inet.V4] {
		base, mask := prefix.IPv4()
		for network := range ^mask>>16 + 1 {
			c.oddDestinations.add(base + network<<16)
		}
	}
	for _, service := range services {
		if service.Address.Is4() {
			c.oddDestinations.add(service.Address.Uint32())
			c.protected.suspect(service.Address.Uint32())
			for _, backend := range service.Backends {
				c.oddSources.add(backend.Address.Uint32())
			}
		}
	}
}

type member struct {
	addresses [port.MaxLinks][2]inet.Addr // by link and family
	nextHop   *neighbour                  // on the interconnect; nil for this node
}

func (m *member) interconnect() inet.Addr { return m.addresses[port.Interconnect][inet.V4] }

// setCluster takes effect with each worker's next burst.
func (p *Forwarder) setCluster(from link.Cluster) {
	c := &cluster{
		Layout:         from.Layout,
		id:             from.ID & interconnect.ClusterMask,
		buffering:      from.Buffering,
		flowKeys:       from.FlowKeys,
		refuseOversize: from.RefuseOversize,
	}
	c.Holders = nil
	for _, holders := range from.Holders {
		c.Holders = append(c.Holders, slices.Clone(holders))
	}
	for _, prefix := range from.Protected {
		c.protected.add(prefix)
	}
	convert := func(addresses []netip.Addr) (byFamily [2]inet.Addr) {
		for _, a := range addresses {
			byFamily[inet.AddrFrom(a).Family()] = inet.AddrFrom(a)
			c.protected.add(netip.PrefixFrom(a, a.BitLen()))
		}
		return byFamily
	}
	c.gtpu = convert(from.GTPU)
	for node, addresses := range from.Addresses {
		m := &c.members[node]
		for id := range addresses {
			m.addresses[id] = convert(addresses[id])
		}
		if node != c.Self && len(p.netifs) > int(port.Interconnect) && !m.interconnect().IsZero() {
			m.nextHop = p.netifs[port.Interconnect].pinNextHop(m.interconnect())
		}
	}
	for _, l := range p.netifs {
		for _, prefix := range l.config.Addresses {
			if l.id != port.Core { // servers that subscribers use may be on the core link
				c.protected.add(prefix)
			}
		}
	}
	c.findOddNetworks(from.Services)
	c.links = slices.Clone(p.netifs)
	for _, vlan := range from.Instances {
		l := p.cluster.Load().instance(vlan)
		if l == nil {
			config := p.netifs[port.Core].config
			config.VLAN = vlan
			l = newNetif(port.Core, config, p.netifs[port.Core].mac)
			l.instance = vlan
		}
		c.links = append(c.links, l)
	}
	p.cluster.Store(c)
	p.balancer.SetServices(from.Services, from.MaxConnections, p.now())
}

// instance returns the core link of a network instance, or nil if there is none.
func (c *cluster) instance(instance uint16) *netif {
	for _, l := range c.links {
		if l.id == port.Core && l.instance == instance {
			return l
		}
	}
	return nil
}

// sent reports whether a frame from source is a member's.
func (c *cluster) sent(header *interconnect.Header, source inet.Addr) bool {
	return header.Cluster == c.id && header.Sender < failover.MaxNodes && source == c.members[header.Sender].interconnect()
}

// belongsTo reports whether a is the address of one of nodes on a link.
func (c *cluster) belongsTo(nodes failover.NodeSet, id port.ID, a inet.Addr) bool {
	for node := range nodes.All() {
		if c.members[node].addresses[id][a.Family()] == a {
			return true
		}
	}
	return false
}

// prefixSet answers most misses from a bitmap of IPv4 /24s, folded to 12 bits.
type prefixSet struct {
	maybe    [1 << 12 / 64]uint64
	prefixes [2][]inet.Prefix // by family
}

func foldNetwork(a uint32) uint32 { return a >> 8 % (1 << 12) }

func (s *prefixSet) add(prefix netip.Prefix) {
	base := inet.AddrFrom(prefix.Masked().Addr())
	s.prefixes[base.Family()] = append(s.prefixes[base.Family()], inet.PrefixFrom(prefix))
	if base.Is4() {
		for network := range uint32(1) << min(max(24-prefix.Bits(), 0), 12) {
			s.suspect(base.Uint32() + network<<8)
		}
	}
}

// suspect makes mayContain true for an address, and leaves contains as it is.
func (s *prefixSet) suspect(a uint32) { s.maybe[foldNetwork(a)/64] |= 1 << (foldNetwork(a) % 64) }

func (s *prefixSet) mayContain(a uint32) bool {
	return s.maybe[foldNetwork(a)/64]>>(foldNetwork(a)%64)&1 != 0
}

func (s *prefixSet) contains(a inet.Addr) bool {
	if a.Is4() && !s.mayContain(a.Uint32()) {
		return false
	}
	for i := range s.prefixes[a.Family()] {
		if s.prefixes[a.Family()][i].Contains(a) {
			return true
		}
	}
	return false
}
