package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/settings"
)

const (
	// formatVersion is the only value of the field version that this build reads.
	formatVersion = 1
	maxWorkers    = 64
)

// mistakes collects everything that is wrong with a configuration, so that one run shows it all.
type mistakes struct{ err error }

// require records a mistake in a field unless ok is true.
func (m *mistakes) require(ok bool, field, format string, args ...any) {
	if !ok {
		m.err = errors.Join(m.err, fmt.Errorf("%s: %s", field, fmt.Sprintf(format, args...)))
	}
}

// add records an error as a mistake in a field. It does nothing if err is nil.
func (m *mistakes) add(field string, err error) { m.require(err == nil, field, "%v", err) }

// Complete fills in the defaults and checks every field. Its error lists all the mistakes.
func (n *Node) Complete() error {
	n.setDefaults()
	var m mistakes
	m.require(n.Version == formatVersion, "version", "this build reads version %d", formatVersion)
	m.require(len(n.Region) <= 64 && !strings.ContainsFunc(n.Region, unicode.IsControl),
		"region", "use up to 64 bytes, without control characters")
	levels := []string{"debug", "info", "warn", "error"} // the logger has other levels, which would hide the audit log
	m.require(slices.Contains(levels, n.LogLevel), "log_level", "choose one of %s", strings.Join(levels, ", "))
	n.checkListen(&m)
	n.checkForwarder(&m)
	n.checkMembers(&m)
	n.completeTLS(&m)
	n.completeLinks(&m)
	n.completeCluster(&m)
	return m.err
}

// setDefaults fills in the simple fields. By default a node is a cluster of one that listens only on loopback.
func (n *Node) setDefaults() {
	n.Version = cmp.Or(n.Version, formatVersion)
	n.Workers = cmp.Or(n.Workers, max(1, len(n.CPUs)))
	n.DataDir = cmp.Or(n.DataDir, "/var/lib/bricks")
	n.LogLevel = strings.ToLower(cmp.Or(n.LogLevel, "info"))
	n.Driver = strings.ToLower(cmp.Or(n.Driver, "afpacket"))
	n.Listen.API = cmp.Or(n.Listen.API, "127.0.0.1:7400")
	n.Listen.Metrics = cmp.Or(n.Listen.Metrics, "127.0.0.1:7402")
	n.Listen.Status = cmp.Or(n.Listen.Status, "127.0.0.1:7403")
	if len(n.Members) == 0 && n.Name != "" {
		n.Members = []Member{{Name: n.Name, Address: "127.0.0.1:7401"}}
	}
}

// checkListen checks that each field of the section listen is an IP address and a port.
func (n *Node) checkListen(m *mistakes) {
	check := func(field, address string) {
		_, err := netip.ParseAddrPort(address)
		m.require(err == nil, field, "%q is not an IP address and a port, such as 127.0.0.1:7400", address)
	}
	check("listen.api", n.Listen.API)
	check("listen.metrics", n.Listen.Metrics)
	check("listen.status", n.Listen.Status)
}

// checkForwarder checks the packet driver, the workers and their CPUs.
func (n *Node) checkForwarder(m *mistakes) {
	m.require(slices.Contains(Drivers, n.Driver), "driver", "%q is none of %s", n.Driver, strings.Join(Drivers, ", "))
	m.require(n.Driver == "dpdk" || len(n.EAL) == 0, "dpdk_arguments", "remove them, or set driver: dpdk")
	m.require(n.Workers >= 1 && n.Workers <= maxWorkers, "workers", "give a number from 1 to %d", maxWorkers)
	m.require(len(n.CPUs) == 0 || len(n.CPUs) == n.Workers && slices.Min(n.CPUs) >= 0,
		"cpus", "list one CPU number for each of the %d workers", n.Workers)
}

// checkMembers checks that the members are valid and distinct, and include this node.
func (n *Node) checkMembers(m *mistakes) {
	m.require(n.Name != "", "name", "give this node's name")
	m.require(n.Name == "" || n.PeerAddress() != "", "members", "list this node, %q, with its address", n.Name)
	m.require(len(n.Members) <= failover.MaxNodes, "members", "list at most %d", failover.MaxNodes)
	for i, member := range n.Members {
		field := fmt.Sprintf("members[%d]", i)
		m.add(field, settings.CheckMember(member.Name, member.Address))
		repeats := slices.ContainsFunc(n.Members[:i], func(earlier Member) bool {
			return earlier.Name == member.Name || earlier.Address == member.Address
		})
		m.require(!repeats, field, "an earlier member has the same name or address")
	}
}

// completeCluster fills in the defaults of the cluster's settings, and checks them against the members and the links.
func (n *Node) completeCluster(m *mistakes) {
	complete, err := settings.Complete(n.Cluster)
	if err != nil {
		m.add("cluster", err)
		return
	}
	n.Cluster = complete
	parsed := settings.Of(complete)
	m.require(len(n.Members)*parsed.SlotsPerNode <= failover.MaxSlots,
		"cluster.slots_per_node", "all nodes together may have %d slots", failover.MaxSlots)
	for name, vlan := range parsed.Instances {
		m.require(int(vlan) != n.Links.Core.VLAN, "cluster.network_instances", "give %s another VLAN than the core link's own", name)
	}
	access, _ := n.Links.Access.Parse() // completeLinks reports the error
	for _, address := range parsed.GTPU {
		m.require(len(access.Addresses) == 0 || hasFamily(access.Addresses, address),
			"links.access.addresses", "add one of the same family as the GTP-U address %v", address)
	}
}
