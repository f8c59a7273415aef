package bench

import (
	"net/netip"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/internal/dataplane"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

const (
	qfi    = 9
	slots  = 4 // so that the GPT is as wide as for four nodes
	shards = 8
)

// These exist only in this process's memory.
var (
	gatewayAddress = netip.MustParseAddr("198.18.0.1")
	ranAddress     = netip.MustParseAddr("198.18.1.2")
	smfAddress     = netip.MustParseAddr("198.19.0.2")
	server         = inet.AddrFrom(netip.MustParseAddr("198.18.2.2")).Uint32()
)

// subscriber is an IPv4 address, from which the rest of its session follows.
type subscriber uint32

func subscriberOf(index int) subscriber { return 10<<24 + subscriber(index) + 1 }

func (s subscriber) index() int           { return int(s - subscriberOf(0)) }
func (s subscriber) uplinkTEID() uint32   { return uint32(s) }
func (s subscriber) downlinkTEID() uint32 { return ^uint32(s) }
func (s subscriber) smfTEID() uint32      { return uint32(s) | 1<<31 }
func (s subscriber) slot() uint8          { return uint8(s % slots) }

// shape is a kind of session. Its rules may be reused by the next call.
type shape func(subscriber) *session.Session

// plainShape is what the API makes: a tunnel each way and a policer.
func plainShape() shape {
	const kbps = 1 << 30 // so that the policer runs, and lets everything through
	ue, first := [][]byte{make([]byte, 4)}, []uint32{1}
	down := &session.PDR{Id: 1, Precedence: 65535, Source: session.Interface_INTERFACE_CORE, Ue: ue, FarId: 1, QerIds: first}
	up := &session.PDR{Id: 2, Precedence: 65535, Source: session.Interface_INTERFACE_ACCESS, Ue: ue, FarId: 2, QerIds: first}
	toRAN := &session.FAR{Id: 1, Destination: session.Interface_INTERFACE_ACCESS, Peer: ranAddress.AsSlice()}
	rules := &session.Session{
		Pdrs: []*session.PDR{down, up},
		Fars: []*session.FAR{toRAN, {Id: 2, Destination: session.Interface_INTERFACE_CORE}},
		Qers: []*session.QER{{Id: 1, Qfi: qfi, MaxUplinkKbps: kbps, MaxDownlinkKbps: kbps}},
	}
	return func(s subscriber) *session.Session {
		be.PutUint32(ue[0], uint32(s))
		up.Teid, toRAN.Teid = s.uplinkTEID(), s.downlinkTEID()
		return rules
	}
}

// open5GSShape adds what Open5GS's SMF asks for: usage with a threshold, a rule for
// the SMF's router advertisements, and one with a filter for the solicitations.
func open5GSShape() shape {
	plain := plainShape()
	rules := plain(0)
	down, up := rules.Pdrs[0], rules.Pdrs[1]
	down.UrrIds, up.UrrIds, up.Qfis = []uint32{1}, []uint32{1}, 1<<qfi
	advertise := &session.PDR{Id: 3, Precedence: 255, Source: session.Interface_INTERFACE_CP_FUNCTION, FarId: 1}
	solicit := &session.PDR{
		Id: 4, Precedence: 255, Source: session.Interface_INTERFACE_ACCESS, FarId: 3,
		Filters: []*session.Filter{{Description: "permit out 58 from ff02::2/128 to assigned"}},
	}
	toSMF := &session.FAR{Id: 3, Destination: session.Interface_INTERFACE_CP_FUNCTION, Peer: smfAddress.AsSlice()}
	rules.Pdrs, rules.Fars = append(rules.Pdrs, advertise, solicit), append(rules.Fars, toSMF)
	rules.Urrs = []*session.URR{{
		Id: 1, Account: session.PolicedAccount + 1, MeasuresVolume: true, MeasuresPackets: true,
		Triggers: uint32(session.VolumeThreshold), Threshold: &session.Volume{Total: new(uint64(100 << 20))},
	}}
	rules.Pfcp = &session.PFCPState{Association: 1}
	return func(s subscriber) *session.Session {
		advertise.Teid, solicit.Teid, toSMF.Teid, rules.Pfcp.Seid = s.smfTEID(), s.uplinkTEID(), uint32(s), uint64(s)
		return plain(s)
	}
}

// quotaShape is Open5GS's with online charging, which takes every packet through the session's program.
func quotaShape() shape {
	open5GS := open5GSShape()
	count := open5GS(0).Urrs[0]
	count.Triggers, count.Quota = count.Triggers|uint32(session.VolumeQuota), &session.Volume{Total: new(uint64(1 << 50))}
	return open5GS
}

func install(tables *dataplane.Tables, s subscriber, rules shape) error {
	stored, err := rules(s).Marshal()
	if err != nil {
		return err
	}
	return tables.Install(link.Session{ID: uint64(s), Slot: s.slot(), Rules: stored})
}

// buildGPT returns the table that sends every key of the sessions to its slot.
func buildGPT(sessions int, rules shape) (gpt.Table, error) {
	var entries [shards][]gpt.Entry
	add := func(s subscriber, key keyhash.Key) {
		hash := hasher.Sum(key)
		entries[hash.Part(shards)] = append(entries[hash.Part(shards)], gpt.Entry{Hash: hash, Value: gpt.Value(s.slot())})
	}
	hasSMF := rules(0).Pfcp != nil
	for index := range sessions {
		s := subscriberOf(index)
		add(s, session.AddressKey(inet.Addr4(uint32(s))))
		if add(s, session.TunnelKey(s.uplinkTEID())); hasSMF {
			add(s, session.TunnelKey(s.smfTEID()))
		}
	}
	table, err := setsep.NewTable(shards)
	for shard := 0; shard < shards && err == nil; shard++ {
		var builder *setsep.Builder
		if builder, err = setsep.Build(shards, 2, entries[shard]); err == nil {
			err = table.Apply(shard, builder.Flush(nil))
		}
	}
	return table, err
}
