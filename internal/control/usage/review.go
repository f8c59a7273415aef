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

const (
	// maxReviews are under way at once. Other alarms keep ringing until there is room.
	maxReviews = 1024
	// With maxOutbox messages unacknowledged, a session's usage waits in its tally.
	maxOutbox = 16
	// reportsPerMessage is the most that Open5GS reads.
	reportsPerMessage = 8
	// A report is tried again after as long as it has waited so far, within these bounds.
	soonestRetry, latestRetry = 2 * time.Second, 30 * time.Second
)

// Courier takes reports to SMFs.
type Courier interface {
	// Sequence returns a number for a new message.
	Sequence() uint32
	// Deliver returns once the SMF has answered, and says whether the SMF denied knowing the session.
	Deliver(ctx context.Context, owner link.Owner, request *session.ReportRequest) (unknown bool, err error)
}

// errUnknownToSMF means that the SMF does not know the session.
var errUnknownToSMF = errors.New("its SMF does not know the session")

func (k *Keeper) beginReview(id uint64) bool {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	if k.reviewing[id] || len(k.reviewing) == maxReviews {
		return false
	}
	k.reviewing[id] = true
	return true
}

// review makes and delivers the reports that a session is due. Should this node
// die halfway, the outbox rings the next handler's alarm.
func (k *Keeper) review(ctx context.Context, id uint64) {
	r := review{Keeper: k, id: id}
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
		r.putOff(soonestRetry)
	}
	k.mutex.Lock()
	delete(k.reviewing, id)
	k.mutex.Unlock()
}

type review struct {
	*Keeper
	id, version uint64
	// delivered lists the messages that are still to be taken out of the outbox.
	delivered []uint32
	stuck     bool // the SMF does not answer
}

func (r *review) step(ctx context.Context) (done bool, err error) {
	found, err := r.RIB.Recall(ctx, r.id, nil)
	if err != nil || found.Record == nil {
		return true, err
	}
	r.version = found.Record.Version()
	s, err := sessions.Rules(found.Record)
	if err != nil || s.Pfcp == nil {
		return true, err
	}
	totals := sessions.Totals(found.Record)
	changed := r.update(s, totals)
	if changed {
		write := ribpartition.Write{Request: rand.Uint64(), ID: r.id, IfVersion: r.version}
		if write.Record, err = r.Sessions.Encode(&session.Compiler{}, r.id, found.Record.Slot(), s); err != nil {
			return true, err
		}
		if outcome, err := r.RIB.WriteOne(ctx, write); err != nil || outcome.Code != ribpartition.OK {
			return false, err
		}
	}
	switch isEmpty := len(s.Pfcp.PendingReports) == 0; {
	case r.stuck && changed: // the next step learns the new version, for which to set the alarm
	case r.stuck && !isEmpty:
		r.putOff(time.Since(time.UnixMilli(s.Pfcp.PendingReports[0].Reports[0].Until)))
		return true, nil
	case isEmpty:
		if !changed { // a new version has brought its own alarm
			r.Forwarder.Tell(link.SetAlarm{ID: r.id, Version: r.version, Alarm: s.Alarm(totals)})
		}
		return true, nil
	default:
		err = r.deliver(ctx, s.Pfcp)
	}
	return false, err
}

func (r *review) deliver(ctx context.Context, control *session.PFCPState) error {
	owner := link.Owner{ID: r.id, SEID: control.Seid, Association: control.Association}
	r.delivered = r.delivered[:0]
	for _, dispatch := range control.PendingReports {
		unknown, err := r.Courier.Deliver(ctx, owner, dispatch)
		if unknown {
			return errUnknownToSMF
		}
		if r.stuck = err != nil; r.stuck {
			break
		}
		r.delivered = append(r.delivered, dispatch.Sequence)
	}
	return nil
}

func (r *review) putOff(by time.Duration) {
	at := time.Now().Add(min(max(by, soonestRetry), latestRetry))
	r.Forwarder.Tell(link.SetAlarm{ID: r.id, Version: r.version, Alarm: session.Alarm{Activity: session.Never, At: at.UnixMilli()}})
}

// update takes out what was delivered, and puts in what is due.
func (r *review) update(s *session.Session, totals *session.Totals) (changed bool) {
	control, waiting := s.Pfcp, len(s.Pfcp.PendingReports)
	control.PendingReports = slices.DeleteFunc(
		control.PendingReports,
		func(d *session.ReportRequest) bool { return slices.Contains(r.delivered, d.Sequence) },
	)
	pruned := len(control.PendingReports) < waiting
	triggers := uint32(session.AnyTrigger)
	if len(control.PendingReports) >= maxOutbox {
		triggers = session.AnyQuota // each runs out once, and must stop traffic
	}
	reports, changed := s.Review(totals, time.Now().UnixMilli(), triggers)
	for part := range slices.Chunk(reports, reportsPerMessage) {
		control.PendingReports = append(control.PendingReports, &session.ReportRequest{Sequence: r.Courier.Sequence(), Reports: part})
	}
	return changed || pruned
}
