package pfcp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// write is an edit on its way into the RIB.
type write struct {
	*edit
	chosen
	id      uint64
	before  ribpartition.Record // nil for a new session
	deletes bool
	receipt *ribpb.Receipt // with the answer; nil for a step that has none

	// tookEffect is set by commit, unless an earlier transmission of the request did the work.
	tookEffect bool
}

// maxSessionSize leaves a record room for the reports that are to come.
const maxSessionSize = ribpartition.MaxRecordSize / 2

var compilers = sync.Pool{New: func() any { return new(session.Compiler) }}

func (s *Server) newEdit(rules *session.Session, totals *session.Totals) *edit {
	return &edit{state: s.state(), session: rules, totals: totals, time: time.Now().UnixMilli(), had: rules.UEs()}
}

// commit stores the session and the answer as one, and returns the answer.
func (s *Server) commit(ctx context.Context, w *write) ([]byte, error) {
	compiler := compilers.Get().(*session.Compiler)
	defer compilers.Put(compiler)
	op := ribpartition.Write{Request: rand.Uint64(), ID: w.id, Receipt: w.receipt}
	var current *uint8
	if w.before != nil {
		op.IfVersion, current = w.before.Version(), new(w.before.Slot())
	}
	if !w.deletes {
		slot, done, err := s.place(w.state, w.session, current)
		if err != nil {
			return nil, refuse(ie.CauseNoResourcesAvailable, "%v", err)
		}
		defer done()
		op.Record, err = s.Sessions.Encode(compiler, w.id, slot, w.session)
		switch bad := (*session.RuleError)(nil); {
		case errors.As(err, &bad):
			return nil, ruleName{ie.RuleIDTypePDR, bad.ID}.fails("%v", bad.Cause)
		case err != nil || w.receipt != nil && len(op.Record) > max(maxSessionSize, len(w.before)):
			return nil, refuse(
				ie.CauseNoResourcesAvailable,
				"a session may have %d keys and %d bytes",
				ribpartition.MaxKeys,
				maxSessionSize,
			)
		}
	}

	outcome, err := s.RIB.WriteOne(ctx, op)
	if err != nil {
		return nil, errUndecided
	}
	switch outcome.Code {
	case ribpartition.OK:
		w.tookEffect = true
		return w.receipt.GetReply(), nil
	case ribpartition.Repeated:
		recalled, err := s.RIB.Recall(ctx, w.id, w.receipt)
		if err == nil && recalled.Reply == nil { // it has expired just now
			return nil, errAgain
		} else if err != nil {
			return nil, errUndecided
		}
		return recalled.Reply, nil
	case ribpartition.Changed, ribpartition.NotFound:
		return nil, errAgain
	case ribpartition.KeyTaken:
		return nil, s.contest(ctx, w, compiler.Matches[outcome.Key], outcome.Owner)
	default:
		return nil, fmt.Errorf("the RIB refused session %016x with code %d", w.id, outcome.Code)
	}
}

// contest says what comes of a key that another session has. That one gives way
// only if its SMF has let go of it: the association has ended, a deletion got halfway,
// or the SMF establishes the same session anew, as it does when it thinks that we restarted.
func (s *Server) contest(ctx context.Context, w *write, match session.Match, owner uint64) error {
	if slices.Contains(w.keys, match.Key) {
		return errAgain
	}
	recalled, err := s.RIB.Recall(ctx, owner, nil)
	if err != nil || recalled.Record == nil {
		return cmp.Or(err, error(errAgain))
	}
	other, err := sessions.Rules(recalled.Record)
	if err != nil {
		return err
	}
	theirs, ours := other.Pfcp, w.session.Pfcp
	letGo := theirs.GetAssociation() == ours.Association && (theirs.Closing || theirs.Seid == ours.Seid && w.before == nil)
	if letGo || theirs != nil && s.state().hasEnded(theirs.Association) {
		_, err := s.RIB.WriteOne(ctx, ribpartition.Write{Request: rand.Uint64(), ID: owner, IfVersion: recalled.Record.Version()})
		return cmp.Or(err, error(errAgain))
	}
	return ruleName{ie.RuleIDTypePDR, match.Rule}.fails("%s belongs to session %016x", session.Describe(match.Key), owner)
}
