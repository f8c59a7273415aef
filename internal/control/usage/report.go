package usage

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
)

// The forwarder keeps an alarm for each PFCP session, which goes off when a URR may have a usage report due.
// A review then makes the due reports, stores them in the session as pending, and delivers them to the SMF.

const (
	// maxReviews is how many reviews may run at once. Other sessions' alarms keep going off until there is room.
	maxReviews = 1024
	// maxPendingRequests is how many Session Report Requests of one session may await the SMF's answer.
	// Beyond that, the session's usage builds up in its counters, and goes into a later report.
	maxPendingRequests = 16
	// reportsPerRequest is the most usage reports that Open5GS reads from one Session Report Request.
	reportsPerRequest = 8
	// An unanswered report is sent again after as long as it has waited so far, within these bounds.
	minRetryDelay, maxRetryDelay = 2 * time.Second, 30 * time.Second
)

// errUnknownToSMF ends the review of a session that the SMF has forgotten. Such a session is deleted.
var errUnknownToSMF = errors.New("its SMF does not know the session")

// beginReview marks a session as being reviewed. It reports false if the session is under review already, or
// if maxReviews are running.
func (k *Keeper) beginReview(id uint64) bool {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	if k.reviewing[id] || len(k.reviewing) == maxReviews {
		return false
	}
	k.reviewing[id] = true
	return true
}

// review saves a session's counters, and then makes and delivers its due reports. The caller must have called
// beginReview. If this node dies halfway, the pending reports set off the session's alarm on the node that takes over.
func (k *Keeper) review(ctx context.Context, id uint64) {
	r := sessionReview{Keeper: k, id: id}
	err := k.Save(ctx, id)
	for done := false; err == nil && !done; {
		done, err = r.step(ctx)
	}
	if errors.Is(err, errUnknownToSMF) {
		k.Log.Warn().Str("session", sessions.FormatID(id)).Err(err).Msg("deleting a session")
		_, err = k.RIB.WriteOne(ctx, ribpartition.Write{Request: rand.Uint64(), ID: id})
	}
	if err != nil && ctx.Err() == nil {
		k.Log.Debug().Str("session", sessions.FormatID(id)).Err(err).Msg("a usage report must wait")
		r.retryAfter(minRetryDelay)
	}
	k.mutex.Lock()
	delete(k.reviewing, id)
	k.mutex.Unlock()
}

// sessionReview is the state of one review, between its steps.
type sessionReview struct {
	*Keeper
	id        uint64   // the session's ID
	version   uint64   // the version of the session's record that was read last
	delivered []uint32 // the sequence numbers of the answered requests, which are still to be removed from the session
	smfSilent bool     // the SMF did not answer a request
}

// step reads the session, stores any change to its pending reports, and delivers them. It is repeated until done:
// when no report is pending, or when the SMF does not answer and the alarm is set for another attempt.
func (r *sessionReview) step(ctx context.Context) (done bool, err error) {
	found, err := r.RIB.Recall(ctx, r.id, nil)
	if err != nil || found.Record == nil {
		return true, err
	}
	r.version = found.Record.Version()
	rules, err := sessions.Rules(found.Record)
	if err != nil || rules.Pfcp == nil {
		return true, err
	}
	totals := sessions.Totals(found.Record)
	changed := r.updatePending(rules, totals)
	if changed {
		write := ribpartition.Write{Request: rand.Uint64(), ID: r.id, IfVersion: r.version}
		write.Record, err = r.Sessions.Encode(&session.Compiler{}, r.id, found.Record.Slot(), rules)
		if err != nil {
			return true, err
		}
		outcome, err := r.RIB.WriteOne(ctx, write)
		if err != nil || outcome.Code != ribpartition.OK {
			return false, err // if another write came first, the next step reads its result
		}
	}
	switch pending := rules.Pfcp.PendingReports; {
	case r.smfSilent && changed:
		return false, nil // an alarm is set for one version of the record, so the next step reads the new version
	case len(pending) == 0:
		if !changed { // otherwise the forwarder has set the alarm itself, on installing the new version
			r.Forwarder.Tell(link.SetAlarm{ID: r.id, Version: r.version, Alarm: rules.Alarm(totals)})
		}
		return true, nil
	case r.smfSilent:
		r.retryAfter(time.Since(time.UnixMilli(pending[0].Reports[0].Until)))
		return true, nil
	default:
		return false, r.deliver(ctx, rules.Pfcp)
	}
}

// updatePending removes the delivered requests from a session's pending reports, and appends the reports that are
// due. It reports whether it changed the session.
func (r *sessionReview) updatePending(rules *session.Session, totals *session.Totals) bool {
	state, before := rules.Pfcp, len(rules.Pfcp.PendingReports)
	state.PendingReports = slices.DeleteFunc(state.PendingReports, func(request *session.ReportRequest) bool {
		return slices.Contains(r.delivered, request.Sequence)
	})
	removed := len(state.PendingReports) < before
	triggers := uint32(session.AnyTrigger)
	if len(state.PendingReports) >= maxPendingRequests {
		triggers = session.AnyQuota // a quota must still stop traffic, and each quota adds only one report
	}
	reports, fired := rules.Review(totals, time.Now().UnixMilli(), triggers)
	for part := range slices.Chunk(reports, reportsPerRequest) {
		state.PendingReports = append(state.PendingReports, &session.ReportRequest{Sequence: r.Reporter.Sequence(), Reports: part})
	}
	return fired || removed
}

// deliver sends a session's pending requests to its SMF, oldest first, and stops at one that gets no answer.
func (r *sessionReview) deliver(ctx context.Context, state *session.PFCPState) error {
	owner := link.Owner{ID: r.id, SEID: state.Seid, Association: state.Association}
	r.delivered = r.delivered[:0]
	for _, request := range state.PendingReports {
		unknown, err := r.Reporter.Deliver(ctx, owner, request)
		if unknown {
			return errUnknownToSMF
		}
		r.smfSilent = err != nil
		if r.smfSilent {
			break
		}
		r.delivered = append(r.delivered, request.Sequence)
	}
	return nil
}

// retryAfter sets the session's alarm to go off after a delay, within the bounds above, whatever its traffic.
func (r *sessionReview) retryAfter(delay time.Duration) {
	at := time.Now().Add(min(max(delay, minRetryDelay), maxRetryDelay))
	alarm := session.Alarm{Activity: session.Never, At: at.UnixMilli()}
	r.Forwarder.Tell(link.SetAlarm{ID: r.id, Version: r.version, Alarm: alarm})
}
