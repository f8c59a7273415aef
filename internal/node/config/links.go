package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/dataplane"
	"github.com/bricks/bricks/internal/dataplane/port"
)

const (
	defaultMTU = 1500
	// minMTU is the smallest MTU that IPv6 allows (RFC 8200 section 5).
	minMTU = 1280
	// interconnectHeadroom is how much larger the interconnect's MTU must be than the other links'.
	// The difference makes room for the interconnect's own headers, and for a reassembled packet's tunnel headers.
	interconnectHeadroom = interconnect.Overhead + 64
)

// Links holds the links on which a node forwards user packets.
type Links struct {
	// Access faces the base stations, and carries all GTP-U (N3, N9, S1-U).
	Access Link `yaml:"access"`
	// Core faces the Internet or another data network (N6, SGi).
	Core Link `yaml:"core"`
	// Interconnect carries packets and heartbeats between nodes. A cluster of one may leave it out.
	Interconnect Link `yaml:"interconnect,omitempty"`
}

// Link describes one device and the network that it is attached to.
type Link struct {
	Device    string   `yaml:"device"` // a Linux interface, or a DPDK device
	MTU       int      `yaml:"mtu,omitempty"`
	VLAN      int      `yaml:"vlan,omitempty"`     // 0 for untagged frames
	Addresses []string `yaml:"addresses"`          // the node's own addresses, each with its prefix length
	Gateways  []string `yaml:"gateways,omitempty"` // the next-hop routers
}

// completeLinks fills in the links' MTUs, and checks each link.
func (n *Node) completeLinks(m *mistakes) {
	access, core := &n.Links.Access, &n.Links.Core
	access.MTU, core.MTU = cmp.Or(access.MTU, defaultMTU), cmp.Or(core.MTU, defaultMTU)
	if link := &n.Links.Interconnect; len(n.Members) > 1 || link.Device != "" || len(link.Addresses) > 0 {
		needed := max(access.MTU, core.MTU) + interconnectHeadroom
		link.MTU = cmp.Or(link.MTU, needed)
		m.require(link.MTU >= needed, "links.interconnect.mtu", "make it at least %d: it carries whole packets of the other links", needed)
	}
	links := n.LinkList()
	for id, link := range links {
		field := "links." + port.LinkNames[id]
		m.require(link.Device != "", field+".device", "name the interface or DPDK device")
		shared := link.Device != "" && slices.ContainsFunc(links[:id], func(earlier Link) bool { return earlier.Device == link.Device })
		m.require(!shared, field+".device", "give each link a device of its own")
		m.require(link.MTU >= minMTU && link.MTU <= port.MaxMTU, field+".mtu", "give a number from %d to %d", minMTU, port.MaxMTU)
		m.require(link.VLAN >= 0 && link.VLAN < 4095, field+".vlan", "give a number from 1 to 4094, or leave it out")
		parsed, err := link.Parse()
		m.add(field, err)
		if err == nil && port.ID(id) == port.Interconnect {
			m.require(len(parsed.Addresses) == 1 && parsed.Addresses[0].Addr().Is4(), field+".addresses", "give one IPv4 address")
		}
	}
}

// LinkList returns the links that are configured, indexed by [port.ID].
func (n *Node) LinkList() []Link {
	if n.Links.Interconnect.MTU == 0 { // Complete gives an MTU to every link that is in use
		return []Link{n.Links.Access, n.Links.Core}
	}
	return []Link{n.Links.Access, n.Links.Core, n.Links.Interconnect}
}

// Ports returns the configuration of the packet driver: each link's device, with one queue for each worker.
func (n *Node) Ports() port.Config {
	ports := port.Config{Queues: n.Workers}
	for _, link := range n.LinkList() {
		ports.Devices = append(ports.Devices, port.Device{Name: link.Device, MTU: link.MTU})
	}
	return ports
}

// Parse checks the link's addresses and gateways, and returns the link in the forwarder's form.
// A gateway must be another host in one of the link's networks, or a link-local address of a family that the link has.
func (l Link) Parse() (config dataplane.LinkConfig, err error) {
	config.MTU, config.VLAN = l.MTU, uint16(l.VLAN)
	var withoutLengths []string
	for _, text := range l.Addresses {
		prefix, err := netip.ParsePrefix(text)
		if err != nil {
			return config, fmt.Errorf("addresses: %q is not an address and a prefix length, such as 192.0.2.11/24", text)
		}
		config.Addresses = append(config.Addresses, prefix)
		withoutLengths = append(withoutLengths, prefix.Addr().String())
	}
	if len(withoutLengths) == 0 {
		return config, errors.New("addresses: give the node's own address on this link, such as 192.0.2.11/24")
	}
	if _, err := settings.ParseAddresses(withoutLengths); err != nil {
		return config, fmt.Errorf("addresses: %w", err)
	}
	config.Gateways, err = settings.ParseAddresses(l.Gateways)
	if err != nil {
		return config, fmt.Errorf("gateways: %w", err)
	}
	for _, gateway := range config.Gateways {
		onLink := slices.ContainsFunc(config.Addresses, func(p netip.Prefix) bool { return p.Contains(gateway) && p.Addr() != gateway })
		linkLocal := gateway.IsLinkLocalUnicast() && hasFamily(config.Addresses, gateway)
		if !onLink && !linkLocal {
			return config, fmt.Errorf("gateways: %v is no other station in %s", gateway, strings.Join(l.Addresses, " or "))
		}
	}
	return config, nil
}

// hasFamily reports whether any of the prefixes has the same IP version as the address.
func hasFamily(prefixes []netip.Prefix, address netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Addr().Is4() == address.Is4() })
}
