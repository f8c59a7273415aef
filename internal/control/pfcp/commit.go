package pfcp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

const (
	// maxAttempts bounds the attempts at one request. Another is needed if a chosen TEID or address
	// was taken, or if the session changed between reading and writing it.
	maxAttempts = 64
	// maxSessionSize is the largest record that a request may make. The rest of the RIB's limit is room
	// for pending usage reports.
	maxSessionSize = ribpartition.MaxRecordSize / 2
)

// errRetry asks for another attempt at a request. The SMF sees it only after maxAttempts.
var errRetry = reject(ie.CausePFCPEntityInCongestion, "other changes kept getting in the way")

// withRetries calls try until it returns anything but errRetry. attempt counts from 0.
func withRetries(try func(attempt int) ([]byte, error)) (response []byte, err error) {
	for attempt := range maxAttempts {
		response, err = try(attempt)
		if !errors.Is(err, errRetry) {
			break
		}
	}
	return response, err
}

// sessionWrite is one change of a session in the RIB, the replicated session store: its establishment, a
// modification or its deletion.
type sessionWrite struct {
	id        uint64              // the session's ID in the RIB, which is also the UPF's SEID
	edit      *edit               // holds the session as it is to be stored
	allocated allocation          // the TEIDs and addresses that this attempt chose
	before    ribpartition.Record // the record that is replaced; nil for a new session
	isDelete  bool
	// receipt holds the encoded response. The RIB stores it with the write, so that any node can answer a
	// retransmission. The receipt is nil for a write that answers no request.
	receipt *ribpb.Receipt

	// tookEffect is set by commit. The field stays false if an earlier transmission of the request made the change.
	tookEffect bool
}

// compilers lets writes reuse the memory of session compilers.
var compilers = sync.Pool{New: func() any { return new(session.Compiler) }}

// commit stores a session and its response atomically. It returns that response, or the response that an earlier
// transmission of the request stored.
func (s *Server) commit(ctx context.Context, w *sessionWrite) ([]byte, error) {
	compiler := compilers.Get().(*session.Compiler)
	defer compilers.Put(compiler)
	write := ribpartition.Write{Request: rand.Uint64(), ID: w.id, Receipt: w.receipt}
	var currentSlot *uint8
	if w.before != nil {
		write.IfVersion, currentSlot = w.before.Version(), new(w.before.Slot())
	}
	if !w.isDelete {
		slot, done, err := s.placeSession(w.edit.cluster, w.edit.session, currentSlot)
		if err != nil {
			return nil, reject(ie.CauseNoResourcesAvailable, "%v", err)
		}
		defer done()
		write.Record, err = s.encodeRecord(compiler, w, slot)
		if err != nil {
			return nil, err
		}
	}

	result, err := s.RIB.WriteOne(ctx, write)
	if err != nil {
		return nil, errUndecided
	}
	switch result.Code {
	case ribpartition.OK:
		w.tookEffect = true
		return w.receipt.GetReply(), nil
	case ribpartition.Repeated:
		return s.earlierResponse(ctx, w)
	case ribpartition.Changed, ribpartition.NotFound:
		return nil, errRetry
	case ribpartition.KeyTaken:
		return nil, s.resolveKeyConflict(ctx, w, compiler.Matches[result.Key], result.Owner)
	default:
		return nil, fmt.Errorf("the RIB refused session %016x with code %d", w.id, result.Code)
	}
}

// encodeRecord compiles a session into its record in the RIB. It rejects rules that do not compile, and a session that is too large.
func (s *Server) encodeRecord(compiler *session.Compiler, w *sessionWrite, slot uint8) (ribpartition.Record, error) {
	record, err := s.Sessions.Encode(compiler, w.id, slot, w.edit.session)
	if badRule, ok := errors.AsType[*session.RuleError](err); ok {
		return nil, ruleID{ie.RuleIDTypePDR, badRule.ID}.reject("%v", badRule.Cause)
	}
	// A session that pending reports have taken over the limit may still be modified, if that does not make it larger.
	tooLarge := w.receipt != nil && len(record) > max(maxSessionSize, len(w.before))
	if err != nil || tooLarge {
		return nil, reject(ie.CauseNoResourcesAvailable, "a session may have %d keys and %d bytes", ribpartition.MaxKeys, maxSessionSize)
	}
	return record, nil
}

// earlierResponse returns the response that an earlier transmission of the request stored in the RIB.
func (s *Server) earlierResponse(ctx context.Context, w *sessionWrite) ([]byte, error) {
	recalled, err := s.RIB.Recall(ctx, w.id, w.receipt)
	switch {
	case err != nil:
		return nil, errUndecided
	case recalled.Reply == nil: // the receipt has expired just now
		return nil, errRetry
	default:
		return recalled.Reply, nil
	}
}

// resolveKeyConflict handles a write that failed because the session otherID has one of its keys (a TEID or UE
// address). It returns errRetry if another attempt can succeed: either the UPF chose the key and can choose
// again, or the other session is gone. It deletes the other session if its SMF has abandoned it. Otherwise it
// rejects the PDR that has the key.
func (s *Server) resolveKeyConflict(ctx context.Context, w *sessionWrite, match session.Match, otherID uint64) error {
	if slices.Contains(w.allocated.keys, match.Key) {
		return errRetry
	}
	recalled, err := s.RIB.Recall(ctx, otherID, nil)
	if err != nil || recalled.Record == nil {
		return cmp.Or(err, error(errRetry))
	}
	other, err := sessions.Rules(recalled.Record)
	if err != nil {
		return err
	}
	if s.isAbandoned(other.Pfcp, w) {
		_, err := s.RIB.WriteOne(ctx, ribpartition.Write{Request: rand.Uint64(), ID: otherID, IfVersion: recalled.Record.Version()})
		return cmp.Or(err, error(errRetry))
	}
	return ruleID{ie.RuleIDTypePDR, match.Rule}.reject("%s belongs to session %016x", session.Describe(match.Key), otherID)
}

// isAbandoned reports whether another session may be deleted to make way for w. A session is abandoned if its
// association has ended. A session of w's own SMF is also abandoned if its deletion got halfway, or if w
// establishes the same session anew, as an SMF does when it thinks that the UPF has restarted. other is nil for an
// API session, which never makes way.
func (s *Server) isAbandoned(other *session.PFCPState, w *sessionWrite) bool {
	own := w.edit.session.Pfcp
	if other.GetAssociation() == own.Association && (other.Closing || other.Seid == own.Seid && w.before == nil) {
		return true
	}
	return other != nil && s.state().hasEnded(other.Association)
}
