package node

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/service"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/dataplane"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// fib lets the RIB, which knows records, fill the data plane's tables, which
// know sessions.
type fib struct {
	*dataplane.Tables
	decoder session.Decoder // the tables ask for one session's rules at a time
}

func identify(record ribpartition.Record) dataplane.Identity {
	return dataplane.Identity{ID: record.ID(), Version: record.Version(), Slot: record.Slot(), Totals: record.Tally().Decode}
}

func (f *fib) Expect(records []ribpartition.Record) {
	ids, keys := make([]uint64, 0, ribpartition.Lookahead), make([]keyhash.Hash, 0, 4*ribpartition.Lookahead)
	for _, record := range records {
		ids = append(ids, record.ID())
		for _, key := range record.Keys() {
			keys = append(keys, key)
		}
	}
	f.Tables.Expect(ids, keys)
}

func (f *fib) Install(record ribpartition.Record) error {
	return f.Tables.Install(identify(record), func() (*session.Session, error) { return f.decoder.Decode(record.Body()) })
}

func (f *fib) Compare(record ribpartition.Record) error {
	return f.Tables.Compare(identify(record), func() (*session.Session, error) { return f.decoder.Decode(record.Body()) })
}

func (f *fib) PassOn(id uint64, slot uint8) { f.Tables.PassOn(id, slot, time.Now()) }

func (c *Config) profile() *ribpb.Profile {
	addresses := func(link Link) (texts []string) {
		parsed, _ := link.parse() // an absent interconnect has none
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
func (n *Node) describe(meta *ribpb.Meta) dataplane.Cluster {
	s := settings.Of(meta.Settings)
	cluster := dataplane.Cluster{
		Layout: failover.Layout{Self: n.rib.Self(), Members: meta.Joined(), Interval: s.HeartbeatInterval, Timeout: s.HeartbeatTimeout},
		ID:     meta.ClusterId, Addresses: map[failover.Node][3][]netip.Addr{},
		GTPU: s.GTPU, Protected: s.Protected, FlowKeys: s.FlowKeys, RefuseOversize: s.RefuseOversize,
		Instances: slices.Compact(slices.Sorted(maps.Values(s.Instances))),
		Buffering: dataplane.Buffering{SessionPackets: s.BufferPackets, NodeBytes: s.BufferMiB << 20, Timeout: s.BufferTimeout},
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
