// Package config reads and checks a node's YAML file.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"unicode"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/base/textfile"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/dataplane"
	"github.com/bricks/bricks/internal/dataplane/port"
)

const (
	configVersion = 1
	maxConfigSize = 1 << 20
	maxWorkers    = 64
	minMTU        = 1280
	// crossingRoom is for the interconnect's headers, and a reassembled packet's tunnel headers.
	crossingRoom = interconnect.Overhead + 64
)

// Drivers are the choices for a node's driver.
var Drivers = []string{"afpacket", "afxdp", "dpdk"}

// Node is a node's YAML file. docs/configuration.md describes each field.
type Node struct {
	Version  int    `yaml:"version"`
	Name     string `yaml:"name"`
	Region   string `yaml:"region,omitempty"`
	DataDir  string `yaml:"data_dir"`
	LogLevel string `yaml:"log_level,omitempty"`
	Listen   Listen `yaml:"listen"`
	TLS      TLS    `yaml:"tls,omitempty"`

	Driver  string   `yaml:"driver"`
	EAL     []string `yaml:"dpdk_arguments,omitempty"`
	Workers int      `yaml:"workers"`
	CPUs    []int    `yaml:"cpus,omitempty"`
	Links   Links    `yaml:"links"`

	Members []Member          `yaml:"members"`
	Cluster map[string]string `yaml:"cluster"`
}

// Listen is where a node serves people and programs.
type Listen struct {
	API     string `yaml:"api"`
	Metrics string `yaml:"metrics"`
	Status  string `yaml:"status"`
}

// Links are a node's devices.
type Links struct {
	Access       Link `yaml:"access"`
	Core         Link `yaml:"core"`
	Interconnect Link `yaml:"interconnect,omitempty"`
}

// Link is one device and its network.
type Link struct {
	Device    string   `yaml:"device"`
	MTU       int      `yaml:"mtu,omitempty"`
	VLAN      int      `yaml:"vlan,omitempty"`
	Addresses []string `yaml:"addresses"`
	Gateways  []string `yaml:"gateways,omitempty"`
}

// Member is a node of the cluster and its peer address.
type Member struct {
	Name    string `yaml:"name"`
	Address string `yaml:"address"`
}

// Load reads and checks a file.
func Load(path string) (*Node, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := textfile.Read(file, maxConfigSize)
	config := &Node{}
	if err == nil {
		err = decodeYAML(text, config)
	}
	if err == nil {
		err = config.Complete()
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %s", path, strings.ReplaceAll(err.Error(), "\n", "\n"+path+": "))
	}
	return config, nil
}

// findings collects every mistake, so that one run shows them all.
type findings struct{ err error }

func (f *findings) unless(ok bool, field, format string, args ...any) bool {
	if !ok {
		f.err = errors.Join(f.err, fmt.Errorf("%s: %s", field, fmt.Sprintf(format, args...)))
	}
	return ok
}

func (f *findings) check(field string, err error) bool { return f.unless(err == nil, field, "%v", err) }

// Complete fills in the defaults and checks every field.
func (c *Node) Complete() error {
	c.Version, c.Workers = cmp.Or(c.Version, configVersion), cmp.Or(c.Workers, max(1, len(c.CPUs)))
	c.DataDir = cmp.Or(c.DataDir, "/var/lib/bricks")
	c.LogLevel, c.Driver = strings.ToLower(cmp.Or(c.LogLevel, "info")), strings.ToLower(cmp.Or(c.Driver, "afpacket"))
	c.Listen.API, c.Listen.Metrics = cmp.Or(c.Listen.API, "127.0.0.1:7400"), cmp.Or(c.Listen.Metrics, "127.0.0.1:7402")
	c.Listen.Status = cmp.Or(c.Listen.Status, "127.0.0.1:7403")
	if len(c.Members) == 0 && c.Name != "" {
		c.Members = []Member{{c.Name, "127.0.0.1:7401"}}
	}

	var f findings
	f.unless(c.Version == configVersion, "version", "this build reads version %d", configVersion)
	f.unless(
		len(c.Region) <= 64 && !strings.ContainsFunc(c.Region, unicode.IsControl),
		"region",
		"use up to 64 bytes, without control characters",
	)
	levels := []string{"debug", "info", "warn", "error"} // the logger has others, which would hide the audit
	f.unless(slices.Contains(levels, c.LogLevel), "log_level", "choose one of %s", strings.Join(levels, ", "))
	for _, listen := range [][2]string{{"listen.api", c.Listen.API}, {"listen.metrics", c.Listen.Metrics}, {"listen.status", c.Listen.Status}} {
		_, err := netip.ParseAddrPort(listen[1])
		f.unless(err == nil, listen[0], "%q is not an IP address and a port, such as 127.0.0.1:7400", listen[1])
	}
	f.unless(slices.Contains(Drivers, c.Driver), "driver", "%q is none of %s", c.Driver, strings.Join(Drivers, ", "))
	f.unless(c.Driver == "dpdk" || len(c.EAL) == 0, "dpdk_arguments", "remove them, or set driver: dpdk")
	f.unless(c.Workers >= 1 && c.Workers <= maxWorkers, "workers", "give a number from 1 to %d", maxWorkers)
	f.unless(
		len(c.CPUs) == 0 || len(c.CPUs) == c.Workers && slices.Min(c.CPUs) >= 0,
		"cpus",
		"list one CPU number for each of the %d workers",
		c.Workers,
	)
	c.checkMembers(&f)
	c.checkTLS(&f)
	c.checkLinks(&f)
	if complete, err := settings.Complete(c.Cluster); f.check("cluster", err) {
		c.Cluster = complete
		parsed := settings.Of(complete)
		f.unless(
			len(c.Members)*parsed.SlotsPerNode <= failover.MaxSlots,
			"cluster.slots_per_node",
			"all nodes together may have %d slots",
			failover.MaxSlots,
		)
		for name, vlan := range parsed.Instances {
			f.unless(int(vlan) != c.Links.Core.VLAN, "cluster.network_instances", "give %s another VLAN than the core link's own", name)
		}
		access, _ := c.Links.Access.Parse()
		for _, a := range parsed.GTPU {
			f.unless(
				len(access.Addresses) == 0 || hasFamily(access.Addresses, a),
				"links.access.addresses",
				"add one of the same family as the GTP-U address %v",
				a,
			)
		}
	}
	return f.err
}

func (c *Node) checkMembers(f *findings) {
	if f.unless(c.Name != "", "name", "give this node's name") {
		f.unless(c.PeerAddress() != "", "members", "list this node, %q, with its address", c.Name)
	}
	f.unless(len(c.Members) <= failover.MaxNodes, "members", "list at most %d", failover.MaxNodes)
	for i, member := range c.Members {
		field := fmt.Sprintf("members[%d]", i)
		f.check(field, settings.CheckMember(member.Name, member.Address))
		repeats := slices.ContainsFunc(c.Members[:i], func(m Member) bool { return m.Name == member.Name || m.Address == member.Address })
		f.unless(!repeats, field, "an earlier member has the same name or address")
	}
}

func (c *Node) checkLinks(f *findings) {
	access, core, between := &c.Links.Access, &c.Links.Core, &c.Links.Interconnect
	access.MTU, core.MTU = cmp.Or(access.MTU, 1500), cmp.Or(core.MTU, 1500)
	largest := max(access.MTU, core.MTU)
	if len(c.Members) > 1 || between.Device != "" || len(between.Addresses) > 0 {
		between.MTU = cmp.Or(between.MTU, largest+crossingRoom)
		f.unless(between.MTU >= largest+crossingRoom, "links.interconnect.mtu",
			"make it at least %d: it carries whole packets of the other links", largest+crossingRoom)
	}
	links := c.LinkList()
	for id, link := range links {
		field := "links." + port.LinkNames[id]
		if f.unless(link.Device != "", field+".device", "name the interface or DPDK device") {
			f.unless(
				!slices.ContainsFunc(links[:id], func(l Link) bool { return l.Device == link.Device }),
				field+".device",
				"give each link a device of its own",
			)
		}
		f.unless(link.MTU >= minMTU && link.MTU <= port.MaxMTU, field+".mtu", "give a number from %d to %d", minMTU, port.MaxMTU)
		f.unless(link.VLAN >= 0 && link.VLAN < 4095, field+".vlan", "give a number from 1 to 4094, or leave it out")
		if parsed, err := link.Parse(); f.check(field, err) && port.ID(id) == port.Interconnect {
			f.unless(len(parsed.Addresses) == 1 && parsed.Addresses[0].Addr().Is4(), field+".addresses", "give one IPv4 address")
		}
	}
}

// LinkList lists the links that are configured, in the data plane's order.
func (c *Node) LinkList() []Link {
	if c.Links.Interconnect.MTU == 0 {
		return []Link{c.Links.Access, c.Links.Core}
	}
	return []Link{c.Links.Access, c.Links.Core, c.Links.Interconnect}
}

func (l Link) Parse() (config dataplane.LinkConfig, err error) {
	config.MTU, config.VLAN = l.MTU, uint16(l.VLAN)
	var bare []string
	for _, text := range l.Addresses {
		prefix, err := netip.ParsePrefix(text)
		if err != nil {
			return config, fmt.Errorf("addresses: %q is not an address and a prefix length, such as 192.0.2.11/24", text)
		}
		config.Addresses, bare = append(config.Addresses, prefix), append(bare, prefix.Addr().String())
	}
	if len(bare) == 0 {
		return config, errors.New("addresses: give the node's own address on this link, such as 192.0.2.11/24")
	}
	if _, err := settings.ParseAddresses(bare); err != nil {
		return config, fmt.Errorf("addresses: %w", err)
	}
	if config.Gateways, err = settings.ParseAddresses(l.Gateways); err != nil {
		return config, fmt.Errorf("gateways: %w", err)
	}
	for _, gateway := range config.Gateways {
		onLink := slices.ContainsFunc(config.Addresses, func(p netip.Prefix) bool { return p.Contains(gateway) && p.Addr() != gateway })
		if !onLink && (!gateway.IsLinkLocalUnicast() || !hasFamily(config.Addresses, gateway)) {
			return config, fmt.Errorf("gateways: %v is no other station in %s", gateway, strings.Join(l.Addresses, " or "))
		}
	}
	return config, nil
}

func hasFamily(prefixes []netip.Prefix, of netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Addr().Is4() == of.Is4() })
}

// PeerAddress is where this node listens for the others.
func (c *Node) PeerAddress() string {
	if i := slices.IndexFunc(c.Members, func(m Member) bool { return m.Name == c.Name }); i >= 0 {
		return c.Members[i].Address
	}
	return ""
}

// Ports is what the driver is opened with.
func (c *Node) Ports() port.Config {
	ports := port.Config{Queues: c.Workers}
	for _, link := range c.LinkList() {
		ports.Devices = append(ports.Devices, port.Device{Name: link.Device, MTU: link.MTU})
	}
	return ports
}
