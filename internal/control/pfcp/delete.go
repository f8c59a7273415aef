package pfcp

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
)

// flushTimeout is how long a deletion tries to deliver the session's pending usage reports. That is
// time for two transmissions.
const flushTimeout = responseTimeout + 500*time.Millisecond

// deletionProgress is what one attempt at a deletion passes on to the next.
type deletionProgress struct {
	trafficStopped bool // the session is stored as closing, so it forwards nothing
	usageSaved     bool // the nodes have been asked to save their last counts
}

// deleteSession serves a Session Deletion Request (TS 29.244, 6.3.4 and 7.5.6). A session with URRs goes in two steps, so
// that its final usage reports miss no packet: one attempt stops its traffic and saves its usage, and the next deletes it.
func (s *Server) deleteSession(ctx context.Context, r *request) ([]byte, error) {
	var progress deletionProgress
	response, err := withRetries(func(int) ([]byte, error) { return s.tryDelete(ctx, r, &progress) })
	if progress.trafficStopped && errors.Is(err, ribpartition.ErrUnavailable) {
		err = errUndecided // a rejection would claim that nothing has changed
	}
	return response, err
}

// tryDelete makes one attempt at the next step of a deletion.
func (s *Server) tryDelete(ctx context.Context, r *request, progress *deletionProgress) ([]byte, error) {
	found, err := s.findSession(ctx, r)
	if err != nil || found.earlierResponse != nil {
		return found.earlierResponse, err
	}
	rules := found.rules
	e := newEdit(s.state(), rules, sessions.Totals(found.record), time.Now().UnixMilli())
	w := sessionWrite{id: r.SEID, edit: e, before: found.record}
	progress.trafficStopped = rules.Pfcp.Closing

	if len(rules.Urrs) > 0 && !progress.usageSaved {
		if !progress.trafficStopped {
			rules.Pfcp.Closing = true
			if _, err := s.commit(ctx, &w); err != nil {
				return nil, err
			}
		}
		progress.trafficStopped, progress.usageSaved = true, true
		return nil, cmp.Or(s.Sessions.SaveUsage(ctx, r.SEID), error(errRetry))
	}

	reports := s.flushPendingReports(ctx, r.SEID, rules.Pfcp)
	for _, urr := range rules.Urrs {
		reports = append(reports, rules.Report(urr, session.Termination, e.totals, e.now))
	}
	reportIEs := newUsageReports(ie.UsageReportWithinSessionDeletionResponse, reports, nil)
	w.isDelete, w.receipt = true, found.receipt
	w.receipt.Reply = e.cluster.response(r, ie.CauseRequestAccepted, reportIEs...)
	return s.commit(ctx, &w)
}

// flushPendingReports sends the Session Report Requests that the SMF has not acknowledged, and returns the usage reports
// that are still undelivered, for the deletion response. Sending comes first because the SMF may have these reports
// already, and recognises a duplicate only as a retransmission of the same message.
func (s *Server) flushPendingReports(ctx context.Context, id uint64, state *session.PFCPState) (undelivered []*session.UsageReport) {
	if len(state.PendingReports) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, flushTimeout)
	defer cancel()
	owner := link.Owner{ID: id, SEID: state.Seid, Association: state.Association}
	for _, pending := range state.PendingReports {
		sessionUnknown, err := s.Deliver(ctx, owner, pending)
		if sessionUnknown || err != nil {
			undelivered = append(undelivered, pending.Reports...)
		}
	}
	return undelivered
}
