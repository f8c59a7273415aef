package session

import "google.golang.org/protobuf/proto"

// apiSessionMark is the byte before a stored APISession. It tells an APISession from a Session,
// because no protobuf message begins with 0.
const apiSessionMark = 0

// Marshal returns the bytes that the cluster stores for the session. A PFCP session is stored whole. An API session,
// which is made through gRPC, must have the rules that Decoder.Expand makes, and is stored as the much smaller
// APISession.
func (s *Session) Marshal() ([]byte, error) {
	if s.Pfcp != nil {
		return proto.Marshal(s)
	}
	downlinkPDR, uplinkPDR := ByID(s.Pdrs, apiDownlinkID), ByID(s.Pdrs, apiUplinkID)
	downlinkFAR := ByID(s.Fars, apiDownlinkID)
	qer := ByID(s.Qers, apiQERID)
	return proto.MarshalOptions{}.MarshalAppend(append(make([]byte, 0, 64), apiSessionMark), &APISession{
		Ue: downlinkPDR.Ue, Flows: downlinkPDR.Flows, Ran: downlinkFAR.Peer, DownlinkTeid: downlinkFAR.Teid, UplinkTeid: uplinkPDR.Teid,
		Qfi: qer.Qfi, MaxUplinkKbps: qer.MaxUplinkKbps, MaxDownlinkKbps: qer.MaxDownlinkKbps,
		Imsi: s.Imsi, Region: s.Region, Pinned: s.Pinned,
	})
}

// Decoder decodes stored sessions. The zero value is ready to use. A Decoder reuses its memory,
// so each result is valid until the next call.
type Decoder struct {
	fields APISession // the last API session, as it was stored
	rules  apiRules   // the last result
}

// Decode returns the session that Marshal stored.
func (d *Decoder) Decode(stored []byte) (*Session, error) {
	if len(stored) == 0 || stored[0] != apiSessionMark {
		return &d.rules.session, proto.Unmarshal(stored, &d.rules.session)
	}
	d.fields = APISession{Ue: d.fields.Ue[:0]} // merging into this reuses the slice
	err := proto.UnmarshalOptions{Merge: true}.Unmarshal(stored[1:], &d.fields)
	return d.rules.fill(&d.fields), err
}
