package session

import "google.golang.org/protobuf/proto"

// plainMark comes before a stored Plain. No protobuf message begins with it.
const plainMark = 0

// Marshal returns the stored form. A session that no SMF controls must be
// FromAPI's, and is stored as a Plain.
func (s *Session) Marshal() ([]byte, error) {
	if s.Pfcp != nil {
		return proto.Marshal(s)
	}
	downlink, tunnel, police := ByID(s.Pdrs, downlinkRule), ByID(s.Fars, downlinkRule), ByID(s.Qers, sharedRule)
	return proto.MarshalOptions{}.MarshalAppend(append(make([]byte, 0, 64), plainMark), &APISession{
		Ue: downlink.Ue, Flows: downlink.Flows, Ran: tunnel.Peer, DownlinkTeid: tunnel.Teid, UplinkTeid: ByID(s.Pdrs, uplinkRule).Teid,
		Qfi: police.Qfi, MaxUplinkKbps: police.MaxUplinkKbps, MaxDownlinkKbps: police.MaxDownlinkKbps,
		Imsi: s.Imsi, Region: s.Region, Pinned: s.Pinned,
	})
}

// Decoder reads sessions. It reuses its memory, so a result lasts until the next.
type Decoder struct {
	plain APISession
	rules plainRules
}

// Decode is the reverse of Marshal.
func (d *Decoder) Decode(stored []byte) (*Session, error) {
	if len(stored) == 0 || stored[0] != plainMark {
		return &d.rules.session, proto.Unmarshal(stored, &d.rules.session)
	}
	d.plain = APISession{Ue: d.plain.Ue[:0]}
	err := proto.UnmarshalOptions{Merge: true}.Unmarshal(stored[1:], &d.plain)
	return d.rules.fill(&d.plain), err
}
