package pfcp

import (
	"context"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// foundSession is the session that a modification or deletion is addressed to.
type foundSession struct {
	record  ribpartition.Record
	rules   *session.Session // decoded from record, so the caller may change it
	receipt *ribpb.Receipt   // will store the request's response, for retransmissions
	// earlierResponse is set if the request is a retransmission of one that took effect. rules is then nil.
	earlierResponse []byte
}

// findSession reads the session with the request's SEID from the RIB (the session store), checks that the session
// belongs to the sender, and sets r.smfSEID.
func (s *Server) findSession(ctx context.Context, r *request) (found foundSession, err error) {
	sender, err := s.findAssociation(ctx, r.from, "")
	if err != nil {
		return found, err
	}
	found.receipt = r.receipt(sender)
	recalled, err := s.RIB.Recall(ctx, r.SEID, found.receipt)
	found.record, found.earlierResponse = recalled.Record, recalled.Reply
	if err != nil || found.earlierResponse != nil {
		return found, err
	}
	if found.record != nil {
		found.rules, err = sessions.Rules(found.record)
		if err != nil {
			return found, err
		}
	}
	// The owner's address is invalid if there is no such session, or if it is an API session.
	owner := smfAddress(s.state().associations.Numbered(found.rules.GetPfcp().GetAssociation()))
	// An SMF may send from any port, except the port of another SMF on its host.
	fromOtherSMF := owner != r.from && smfAddress(sender) == r.from
	if owner.Addr() != r.from.Addr() || fromOtherSMF {
		r.smfSEID = 0 // TS 29.244, 7.2.2.4.2
		return found, reject(ie.CauseSessionContextNotFound, "the sender has no session %016x", r.SEID)
	}
	r.smfSEID = found.rules.Pfcp.Seid
	return found, nil
}
