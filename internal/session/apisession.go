package session

import "github.com/bricks/bricks/keyhash"

// The API describes a plain session: one tunnel each way, and one policer.
// These are the IDs of its rules.
const (
	downlinkRule = 1
	uplinkRule   = 2
	sharedRule   = 1
)

// Expand returns the rules that p stands for, in the decoder's memory.
func (d *Decoder) Expand(p *APISession) *Session { return d.rules.fill(p) }

// plainRules is a plain session with all its parts, in one allocation.
type plainRules struct {
	session       Session
	down, up      PDR
	toRAN, toCore FAR
	police        QER
	detects       [2]*PDR
	forwards      [2]*FAR
	polices       [1]*QER
	policeIDs     [1]uint32
}

func (r *plainRules) fill(p *APISession) *Session {
	r.detects, r.forwards = [2]*PDR{&r.down, &r.up}, [2]*FAR{&r.toRAN, &r.toCore}
	r.polices[0], r.policeIDs[0] = &r.police, sharedRule
	shared := r.policeIDs[:]
	r.down = PDR{Id: downlinkRule, Source: Interface_INTERFACE_CORE, Ue: p.Ue, Flows: p.Flows, FarId: downlinkRule, QerIds: shared}
	r.up = PDR{Id: uplinkRule, Source: Interface_INTERFACE_ACCESS, Ue: p.Ue, Teid: p.UplinkTeid, FarId: uplinkRule, QerIds: shared}
	r.toRAN = FAR{Id: downlinkRule, Destination: Interface_INTERFACE_ACCESS, Peer: p.Ran, Teid: p.DownlinkTeid}
	r.toCore = FAR{Id: uplinkRule, Destination: Interface_INTERFACE_CORE}
	r.police = QER{Id: sharedRule, Qfi: p.Qfi, MaxUplinkKbps: p.MaxUplinkKbps, MaxDownlinkKbps: p.MaxDownlinkKbps}
	r.session = Session{
		Pdrs:   r.detects[:],
		Fars:   r.forwards[:],
		Qers:   r.polices[:],
		Imsi:   p.Imsi,
		Region: p.Region,
		Pinned: p.Pinned,
	}
	return &r.session
}

// FirstKey is that of a plain session's first address.
func (s *Session) FirstKey() keyhash.Key {
	return AddressKey(address(ByID(s.Pdrs, downlinkRule).Ue[0]))
}

// SetUplinkTEID gives a plain session its uplink tunnel.
func (s *Session) SetUplinkTEID(teid uint32) { ByID(s.Pdrs, uplinkRule).Teid = teid }
