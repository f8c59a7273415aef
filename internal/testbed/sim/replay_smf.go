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
func (p *replaySMF) mapStamp(recorded uint32) uint32 {
	if p.firstStamp == 0 {
		p.firstStamp = recorded
	}
	return p.started + recorded - p.firstStamp
}

// addSession starts to model a session, with no rules yet. It replaces any session with the same
// SEID, as in a restoration.
func (p *replaySMF) addSession(seid, gatewaySEID uint64) *modelSession {
	p.removeSession(p.bySEID[seid])
	s := &modelSession{
		smf:         p,
		seid:        seid,
		gatewaySEID: gatewaySEID,
		pdrs:        map[string]rule{},
		fars:        map[string]rule{},
		qers:        map[string]rule{},
	}
	p.sessions[gatewaySEID], p.bySEID[seid] = s, s
	return s
}

// removeSession forgets a session, which may be nil. It also clears the session's PDRs, so that
// the model drops any packet that it still leads there.
func (p *replaySMF) removeSession(s *modelSession) {
	if s != nil {
		clear(s.pdrs)
		delete(p.sessions, s.gatewaySEID)
		delete(p.bySEID, s.seid)
	}
}

func (p *replaySMF) removeAllSessions() {
	for _, s := range p.sessions {
		p.removeSession(s)
	}
}
