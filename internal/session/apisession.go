package session

import "github.com/bricks/bricks/keyhash"

// An API session is made through gRPC rather than by an SMF. It always has a PDR and a FAR for each direction,
// and one QER for both. These are the IDs of those rules.
const (
	apiDownlinkID = 1 // the downlink PDR and FAR
	apiUplinkID   = 2 // the uplink PDR and FAR
	apiQERID      = 1
)

// Expand returns the PDRs, FARs and QER that an API session stands for. The result is valid until the decoder's next use.
func (d *Decoder) Expand(fields *APISession) *Session { return d.rules.fill(fields) }

// apiRules holds an API session's Session and every rule and list that it points to, so that they take one allocation.
type apiRules struct {
	session                Session
	downlinkPDR, uplinkPDR PDR
	downlinkFAR, uplinkFAR FAR
	qer                    QER

	// These arrays back the slices in session and in the PDRs.
	pdrs   [2]*PDR
	fars   [2]*FAR
	qers   [1]*QER
	qerIDs [1]uint32
}

// fill overwrites r with the rules that an API session stands for, and returns them as a Session.
func (r *apiRules) fill(fields *APISession) *Session {
	r.pdrs = [2]*PDR{&r.downlinkPDR, &r.uplinkPDR}
	r.fars = [2]*FAR{&r.downlinkFAR, &r.uplinkFAR}
	r.qers[0] = &r.qer
	r.qerIDs[0] = apiQERID
	r.downlinkPDR = PDR{
		Id: apiDownlinkID, Source: Interface_INTERFACE_CORE, Ue: fields.Ue, Flows: fields.Flows,
		FarId: apiDownlinkID, QerIds: r.qerIDs[:],
	}
	r.uplinkPDR = PDR{
		Id: apiUplinkID, Source: Interface_INTERFACE_ACCESS, Ue: fields.Ue, Teid: fields.UplinkTeid,
		FarId: apiUplinkID, QerIds: r.qerIDs[:],
	}
	r.downlinkFAR = FAR{Id: apiDownlinkID, Destination: Interface_INTERFACE_ACCESS, Peer: fields.Ran, Teid: fields.DownlinkTeid}
	r.uplinkFAR = FAR{Id: apiUplinkID, Destination: Interface_INTERFACE_CORE}
	r.qer = QER{Id: apiQERID, Qfi: fields.Qfi, MaxUplinkKbps: fields.MaxUplinkKbps, MaxDownlinkKbps: fields.MaxDownlinkKbps}
	r.session = Session{
		Pdrs:   r.pdrs[:],
		Fars:   r.fars[:],
		Qers:   r.qers[:],
		Imsi:   fields.Imsi,
		Region: fields.Region,
		Pinned: fields.Pinned,
	}
	return &r.session
}

// FirstKey returns the lookup key of an API session's first UE address. That key decides the session's shard, the part
// of the cluster's session store (the RIB) that keeps the session.
func (s *Session) FirstKey() keyhash.Key {
	return AddressKey(inetAddress(ByID(s.Pdrs, apiDownlinkID).Ue[0]))
}

// SetUplinkTEID sets the local TEID of an API session's uplink tunnel.
func (s *Session) SetUplinkTEID(teid uint32) { ByID(s.Pdrs, apiUplinkID).Teid = teid }
