package sim

import (
	"sync"

	"github.com/bricks/bricks/internal/testbed/smf"
)

// peer plays one recorded SMF towards one recorded gateway.
type peer struct {
	path
	client     *smf.Client
	associated bool
	// started is the client's recovery time stamp. It stands for the first recorded one.
	started, firstStamp, setupStamp uint32

	seids    map[uint64]uint64   // the cluster's, by the recorded gateway's
	sessions map[uint64]*ruleSet // by the cluster's SEID
	bySEID   map[uint64]*ruleSet // by the SMF's
	paged    sync.Map            // the SMF's SEIDs for which a Downlink Data Report came
}

// stamp moves a recorded time stamp to the present, so that no two replays have the same.
func (p *peer) stamp(recorded uint32) uint32 {
	if p.firstStamp == 0 {
		p.firstStamp = recorded
	}
	return p.started + recorded - p.firstStamp
}

// begin replaces a session with the same SEID, as in a restoration.
func (p *peer) begin(seid, gatewaySEID uint64) *ruleSet {
	p.end(p.bySEID[seid])
	s := &ruleSet{peer: p, seid: seid, gatewaySEID: gatewaySEID, pdrs: map[string]rule{}, fars: map[string]rule{}, qers: map[string]rule{}}
	p.sessions[gatewaySEID], p.bySEID[seid] = s, s
	return s
}

// end leaves a session without rules, so whatever still leads to it is dropped.
func (p *peer) end(s *ruleSet) {
	if s != nil {
		clear(s.pdrs)
		delete(p.sessions, s.gatewaySEID)
		delete(p.bySEID, s.seid)
	}
}

func (p *peer) endAll() {
	for _, s := range p.sessions {
		p.end(s)
	}
}
