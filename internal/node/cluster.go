package node

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/service"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/node/config"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// profileOf returns what the other members learn of a node from its configuration.
func profileOf(c *config.Node) *ribpb.Profile {
	addresses := func(l config.Link) (texts []string) {
		parsed, _ := l.Parse() // an absent interconnect has none
		for _, prefix := range parsed.Addresses {
			texts = append(texts, prefix.Addr().String())
		}
		return texts
	}
	return &ribpb.Profile{
		Region: c.Region, AccessAddresses: addresses(c.Links.Access), CoreAddresses: addresses(c.Links.Core),
		InterconnectAddresses: addresses(c.Links.Interconnect),
	}
}

// describe turns Meta into what the data plane needs of it.
func (n *Node) describe(meta *ribpb.Meta) link.Cluster {
	s := settings.Of(meta.Settings)
	cluster := link.Cluster{
		Layout: failover.Layout{Self: n.rib.Self(), Members: meta.Joined(), Interval: s.HeartbeatInterval, Timeout: s.HeartbeatTimeout},
		ID:     meta.ClusterId, Addresses: map[failover.Node][3][]netip.Addr{},
		GTPU: s.GTPU, Protected: s.Protected, FlowKeys: s.FlowKeys, RefuseOversize: s.RefuseOversize,
		Instances: slices.Compact(slices.Sorted(maps.Values(s.Instances))),
		Buffering: link.Buffering{SessionPackets: s.BufferPackets, NodeBytes: s.BufferMiB << 20, Timeout: s.BufferTimeout},
		Services:  service.Of(meta).Specs(), MaxConnections: s.MaxConnections,
	}
	for _, slot := range meta.Slots {
		cluster.Holders = append(cluster.Holders, slot.Holders)
	}
	control := []string{n.config.Listen.API, n.config.Listen.Metrics, s.PFCP.Address.String()}
	for _, member := range meta.Members {
		control = append(control, member.Address)
		cluster.Addresses[member.Node()] = settings.LinkAddresses(member.Profile)
	}
	for _, text := range control {
		if address, err := netip.ParseAddrPort(text); err == nil {
			cluster.Protected = append(cluster.Protected, netip.PrefixFrom(address.Addr(), address.Addr().BitLen()))
		}
	}
	return cluster
}
