package bench

import (
	"encoding/binary"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

const (
	// qfi is the QoS flow of every session.
	qfi = 9
	// unreachableKbps is a maximum bit rate at which the token bucket is checked, but lets everything through.
	unreachableKbps = 1 << 30
	// gptShards is the number of separately built parts of the GPT that buildGPT makes. It is a cluster's default.
	gptShards = 8
)

// sessionKind returns the rules of one UE's session. To make millions of sessions
// quickly, it changes and returns the same value each time, so a caller must not keep the result.
type sessionKind func(testUE) *session.Session

// apiSessionKind has the rules of a session made through the gRPC API: a PDR and a FAR for each direction, and a QER
// with a maximum bit rate.
func apiSessionKind() sessionKind {
	address, qers := [][]byte{make([]byte, 4)}, []uint32{1}
	down := &session.PDR{Id: 1, Precedence: 65535, Source: session.Interface_INTERFACE_CORE, Ue: address, FarId: 1, QerIds: qers}
	up := &session.PDR{Id: 2, Precedence: 65535, Source: session.Interface_INTERFACE_ACCESS, Ue: address, FarId: 2, QerIds: qers}
	toRAN := &session.FAR{Id: 1, Destination: session.Interface_INTERFACE_ACCESS, Peer: ranAddress.AsSlice()}
	rules := &session.Session{
		Pdrs: []*session.PDR{down, up},
		Fars: []*session.FAR{toRAN, {Id: 2, Destination: session.Interface_INTERFACE_CORE}},
		Qers: []*session.QER{{Id: 1, Qfi: qfi, MaxUplinkKbps: unreachableKbps, MaxDownlinkKbps: unreachableKbps}},
	}
	return func(ue testUE) *session.Session {
		binary.BigEndian.PutUint32(address[0], uint32(ue))
		up.Teid, toRAN.Teid = ue.uplinkTEID(), ue.downlinkTEID()
		return rules
	}
}

// open5GSSessionKind has the rules of a PFCP session from Open5GS's SMF. To those of an API session it adds a URR with a
// volume threshold, a PDR for the SMF's IPv6 router advertisements, and one with an SDF filter for the UE's solicitations.
func open5GSSessionKind() sessionKind {
	apiSession := apiSessionKind()
	rules := apiSession(0) // every call returns this value, so the additions below last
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
	return func(ue testUE) *session.Session {
		advertise.Teid, solicit.Teid, toSMF.Teid = ue.smfTEID(), ue.uplinkTEID(), uint32(ue)
		rules.Pfcp.Seid = uint64(ue)
		return apiSession(ue)
	}
}

// quotaSessionKind is open5GSSessionKind with a volume quota that never runs out, as for online
// charging. A quota sends every packet down the slow path, through the session's full list of rules.
func quotaSessionKind() sessionKind {
	open5GSSession := open5GSSessionKind()
	urr := open5GSSession(0).Urrs[0]
	urr.Triggers |= uint32(session.VolumeQuota)
	urr.Quota = &session.Volume{Total: new(uint64(1 << 50))}
	return open5GSSession
}

// installSession puts one UE's session into a forwarder's tables. The session's ID is the UE's address.
func installSession(tables *tables.Tables, ue testUE, kind sessionKind) error {
	stored, err := kind(ue).Marshal()
	if err != nil {
		return err
	}
	return tables.Install(link.Session{ID: uint64(ue), Slot: ue.slot(), Rules: stored})
}

// buildGPT returns a GPT (global partition table) with the default engine, SetSep. It maps every UE address and TEID of
// the first so many UEs' sessions to the session's slot, its failover group.
func buildGPT(sessions int, kind sessionKind) (gpt.Table, error) {
	var entries [gptShards][]gpt.Entry
	add := func(ue testUE, key keyhash.Key) {
		hash := hasher.Sum(key)
		shard := hash.Part(gptShards)
		entries[shard] = append(entries[shard], gpt.Entry{Hash: hash, Value: gpt.Value(ue.slot())})
	}
	hasSMFTunnel := kind(0).Pfcp != nil
	for index := range sessions {
		ue := ueAt(index)
		add(ue, session.AddressKey(ue.address()))
		add(ue, session.TunnelKey(ue.uplinkTEID()))
		if hasSMFTunnel {
			add(ue, session.TunnelKey(ue.smfTEID()))
		}
	}
	table, err := setsep.NewTable(gptShards)
	if err != nil {
		return nil, err
	}
	const valueBits = 2 // enough for four slots
	for shard := range gptShards {
		builder, err := setsep.Build(gptShards, valueBits, entries[shard])
		if err != nil {
			return nil, err
		}
		if err := table.Apply(shard, builder.Flush(nil)); err != nil {
			return nil, err
		}
	}
	return table, nil
}
