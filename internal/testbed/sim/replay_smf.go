package sim

import (
	"sync"

	"github.com/bricks/bricks/internal/testbed/smf"
)

// replaySMF plays one association of a capture against the cluster: that of one recorded SMF
// with one recorded gateway.
type replaySMF struct {
	addressPair // the recorded SMF's and gateway's addresses
	client      *smf.Client
	associated  bool

	// These are recovery time stamps.
	started    uint32 // the client's own, which stands for firstStamp
	firstStamp uint32 // the first stamp that the recorded SMF sent
	setupStamp uint32 // in the last Association Setup Request, to notice that the SMF restarted

	seids    map[uint64]uint64        // the cluster's SEID for each SEID of the recorded gateway
	sessions map[uint64]*modelSession // by the cluster's SEID
	bySEID   map[uint64]*modelSession // by the SMF's SEID
	reported sync.Map                 // the SMF's SEIDs for which a Downlink Data Report came
}

// mapStamp moves a recorded recovery time stamp to the present, so that no two replays send the same stamp.
func (r *replaySMF) mapStamp(recorded uint32) uint32 {
	if r.firstStamp == 0 {
		r.firstStamp = recorded
	}
	return r.started + recorded - r.firstStamp
}

// addSession starts to model a session, with no rules yet. It replaces any session with the same
// SEID, as in a restoration.
func (r *replaySMF) addSession(seid, gatewaySEID uint64) *modelSession {
	r.removeSession(r.bySEID[seid])
	s := &modelSession{
		smf:         r,
		seid:        seid,
		gatewaySEID: gatewaySEID,
		pdrs:        map[string]rule{},
		fars:        map[string]rule{},
		qers:        map[string]rule{},
	}
	r.sessions[gatewaySEID], r.bySEID[seid] = s, s
	return s
}

// removeSession forgets a session, which may be nil. It also clears the session's PDRs, so that
// the model drops any packet that it still leads there.
func (r *replaySMF) removeSession(s *modelSession) {
	if s != nil {
		clear(s.pdrs)
		delete(r.sessions, s.gatewaySEID)
		delete(r.bySEID, s.seid)
	}
}

// removeAllSessions forgets every session, as when the association ends or the SMF restarts.
func (r *replaySMF) removeAllSessions() {
	for _, s := range r.sessions {
		r.removeSession(s)
	}
}
