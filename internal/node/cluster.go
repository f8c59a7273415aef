package node

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/service"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/node/config"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// profileOf returns what the other members learn from a node's configuration: its region and its links' addresses.
func profileOf(conf *config.Node) *ribpb.Profile {
	addresses := func(configured config.Link) (texts []string) {
		parsed, _ := configured.Parse() // fails only for an absent interconnect, which has no addresses
		for _, prefix := range parsed.Addresses {
			texts = append(texts, prefix.Addr().String())
		}
		return texts
	}
	return &ribpb.Profile{
		Region:                conf.Region,
		AccessAddresses:       addresses(conf.Links.Access),
		CoreAddresses:         addresses(conf.Links.Core),
		InterconnectAddresses: addresses(conf.Links.Interconnect),
	}
}

// describeCluster returns what the forwarder needs of the cluster's stored description: the members, the settings, and
// the nodes that hold each slot (a group of sessions that fail over together).
func (n *Node) describeCluster(meta *ribpb.Meta) link.Cluster {
	stored := settings.Of(meta.Settings)
	cluster := link.Cluster{
		Layout: failover.Layout{
			Self: n.rib.Self(), Members: meta.Joined(), Interval: stored.HeartbeatInterval, Timeout: stored.HeartbeatTimeout,
		},
		ID:             meta.ClusterId,
		Addresses:      map[failover.Node][port.MaxLinks][]netip.Addr{},
		GTPU:           stored.GTPU,
		Protected:      stored.Protected,
		FlowKeys:       stored.FlowKeys,
		RefuseOversize: stored.RefuseOversize,
		Instances:      slices.Compact(slices.Sorted(maps.Values(stored.Instances))),
		Buffering: link.Buffering{
			SessionPackets: stored.BufferPackets, NodeBytes: stored.BufferMiB << 20, Timeout: stored.BufferTimeout,
		},
		Services:       service.Of(meta).Specs(),
		MaxConnections: stored.MaxConnections,
	}
	for _, slot := range meta.Slots {
		cluster.Holders = append(cluster.Holders, slot.Holders)
	}
	// UEs must not reach the control plane's addresses either.
	controlEndpoints := []string{n.config.Listen.API, n.config.Listen.Metrics, stored.PFCP.Address.String()}
	for _, member := range meta.Members {
		controlEndpoints = append(controlEndpoints, member.Address)
		cluster.Addresses[member.Node()] = settings.LinkAddresses(member.Profile)
	}
	for _, text := range controlEndpoints {
		if endpoint, err := netip.ParseAddrPort(text); err == nil {
			cluster.Protected = append(cluster.Protected, netip.PrefixFrom(endpoint.Addr(), endpoint.Addr().BitLen()))
		}
	}
	return cluster
}
