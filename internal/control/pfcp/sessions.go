package pfcp

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/control/pfcp/pfcppb"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

const (
	// maxAttempts bounds the redrawing of taken keys, and the rereading of a session that changed meanwhile.
	maxAttempts = 64
	// undoFor is how long a session is hunted whose establishment may have taken effect too late.
	undoFor = 10 * time.Minute
	// courtesy is how long an answer waits for End Markers to go first.
	courtesy = 500 * time.Millisecond
)

// errAgain asks for another attempt.
var errAgain = refuse(ie.CausePFCPEntityInCongestion, "other changes kept getting in the way")

func attempts(attempt func(number int) ([]byte, error)) (answer []byte, err error) {
	for number := range maxAttempts {
		if answer, err = attempt(number); !errors.Is(err, errAgain) {
			break
		}
	}
	return answer, err
}

func (r *request) number() uint64 { return binary.BigEndian.Uint64(r.digest[:]) }

// receipt names a request alike on every node, until its SMF sets up its association again.
func (r *request) receipt(a *session.Association) *ribpb.Receipt {
	return &ribpb.Receipt{Id: r.number() + uint64(a.Setup), Time: time.Now().Unix()}
}

func (s *Server) establish(ctx context.Context, r *request) ([]byte, error) {
	var p parser
	nodeID := p.nodeID(r.body)
	r.peerSEID = p.seid(p.need(r.body, ie.FSEID))
	if p.fault != nil {
		return nil, p.fault
	}
	a, err := s.association(ctx, r.from, nodeID)
	if err != nil {
		return nil, err
	}
	p.need(r.body, ie.CreatePDR)
	p.need(r.body, ie.CreateFAR)
	if s.state().FlowKeys {
		p.fail(refuse(ie.CauseServiceNotSupported, "PFCP needs a cluster with the setting downlink_key: ue"))
	}
	if p.fault != nil {
		return nil, p.fault
	}
	return attempts(func(number int) ([]byte, error) { return s.tryEstablish(ctx, r, a, number) })
}

var noUsage session.Totals

func (s *Server) tryEstablish(ctx context.Context, r *request, a *session.Association, attempt int) ([]byte, error) {
	e := s.newEdit(&session.Session{Pfcp: &session.PFCPState{Association: a.Number, Seid: r.peerSEID}}, &noUsage)
	if err := e.apply(r.body); err != nil {
		return nil, err
	}
	home, shards := s.homeOf(r, e), len(e.meta.Shards)
	w := write{edit: e, receipt: r.receipt(a)}
	for w.id == 0 || ribpartition.ShardOf(w.id, shards) != home {
		w.id = rand.Uint64()
	}
	done, admitted := s.Sessions.Admit(e.MaxSessions)
	if !admitted {
		return s.answerWhenFull(ctx, &w)
	}
	defer done()
	var err error
	if w.chosen, err = s.choose(ctx, e, home, attempt > 0); err != nil {
		return nil, err
	}
	v4, v6 := byFamily(e.PFCP.Address.Addr())
	w.receipt.Reply = e.answer(r, ie.CauseRequestAccepted, append([]*ie.IE{ie.NewFSEID(w.id, v4, v6)}, w.elements...)...)

	answer, err := s.commit(ctx, &w)
	// An undecided session can be refused and undone, unless another node may have accepted a repeat.
	if errors.Is(err, errUndecided) && s.hasHeldSince(r.arrived) || err == nil && s.state().hasEnded(a.Number) {
		s.tasks.Go(func() { s.undo(w.id) })
		return nil, refuse(ie.CauseSystemFailure, "no quorum answered in time, or the association has ended meanwhile")
	}
	return answer, err
}

// answerWhenFull refuses, unless an earlier transmission of the request took the last place.
func (s *Server) answerWhenFull(ctx context.Context, w *write) ([]byte, error) {
	switch recalled, err := s.RIB.Recall(ctx, w.id, w.receipt); {
	case err != nil:
		return nil, errUndecided
	case recalled.Reply == nil:
		return nil, refuse(ie.CauseNoResourcesAvailable, "the cluster has max_sessions, %d", w.MaxSessions)
	default:
		return recalled.Reply, nil
	}
}

// homeOf picks the shard of a new session: that of a key which the SMF has fixed.
// It must follow from the request alone, so that a repeat finds the first one's receipt.
func (s *Server) homeOf(r *request, e *edit) int {
	key := keyhash.KeyFromBytes(r.digest)
	for _, d := range e.session.Pdrs {
		if d.Teid != 0 {
			key = session.TunnelKey(d.Teid)
		} else if len(d.Ue) > 0 && d.Source == session.Interface_INTERFACE_CORE {
			key = session.InInstance(session.AddressKey(addrOf(d.Ue[0])), uint16(d.Instance))
			break
		}
	}
	return s.Sessions.Hasher().Sum(key).Part(len(e.meta.Shards))
}

// undo deletes a session that no SMF knows of, if it came to be. It would keep its address for ever.
func (s *Server) undo(id uint64) {
	ctx, cancel := context.WithTimeout(s.lifetime, undoFor)
	defer cancel()
	_, _ = s.RIB.WriteOne(ctx, ribpartition.Write{Request: rand.Uint64(), ID: id}) // there is nothing more to try
}

// found is a request's session, or the answer that the request has had before.
type found struct {
	record  ribpartition.Record
	rules   *session.Session
	receipt *ribpb.Receipt
	answer  []byte
}

func (s *Server) find(ctx context.Context, r *request) (f found, err error) {
	sender, err := s.association(ctx, r.from, "")
	if err != nil {
		return f, err
	}
	f.receipt = r.receipt(sender)
	recalled, err := s.RIB.Recall(ctx, r.SEID, f.receipt)
	if f.record, f.answer = recalled.Record, recalled.Reply; err != nil || f.answer != nil {
		return f, err
	}
	if f.record != nil {
		if f.rules, err = sessions.Rules(f.record); err != nil {
			return f, err
		}
	}
	// An SMF may send from any port, but for that of another SMF on its host.
	owner := s.state().annex.Numbered(f.rules.GetPfcp().GetAssociation())
	if at := addressOf(owner); at.Addr() != r.from.Addr() || at != r.from && addressOf(sender) == r.from {
		r.peerSEID = 0
		return f, refuse(ie.CauseSessionContextNotFound, "the sender has no session %016x", r.SEID)
	}
	r.peerSEID = f.rules.Pfcp.Seid
	return f, nil
}

func (s *Server) modify(ctx context.Context, r *request) ([]byte, error) {
	if touchesUsage(r.body) {
		if err := s.Sessions.SaveUsage(ctx, r.SEID); err != nil {
			return nil, err
		}
	}
	return attempts(func(number int) ([]byte, error) { return s.tryModify(ctx, r, number) })
}

func (s *Server) tryModify(ctx context.Context, r *request, attempt int) ([]byte, error) {
	f, err := s.find(ctx, r)
	if err != nil || f.answer != nil {
		return f.answer, err
	}
	e := s.newEdit(f.rules, sessions.Totals(f.record))
	e.session.Pfcp.Closing = false // after a deletion that failed
	if fseid := r.body.find(ie.FSEID); fseid != nil {
		e.session.Pfcp.Seid = e.seid(fseid)
	}
	if err := e.apply(r.body); err != nil {
		return nil, err
	}
	w := write{edit: e, id: r.SEID, before: f.record, receipt: f.receipt}
	if w.chosen, err = s.choose(ctx, e, ribpartition.ShardOf(r.SEID, len(e.meta.Shards)), attempt > 0); err != nil {
		return nil, err
	}
	r.peerSEID = e.session.Pfcp.Seid
	reports := usageReports(ie.UsageReportWithinSessionModificationResponse, e.reports, r.body.find(ie.QueryURRReference))
	w.receipt.Reply = e.answer(r, ie.CauseRequestAccepted, append(w.elements, reports...)...)

	answer, err := s.commit(ctx, &w)
	if w.tookEffect && len(e.ended) > 0 {
		s.endTunnels(ctx, f.record.Slot(), e.ended)
	}
	return answer, err
}

// endTunnels asks the node that sent the tunnels' packets, so that the markers follow them.
func (s *Server) endTunnels(ctx context.Context, slot uint8, tunnels []*pfcppb.Tunnel) {
	ctx, cancel := context.WithTimeout(ctx, courtesy)
	defer cancel()
	err := errors.New("no node handles the session")
	if handler := s.state().meta.Member(s.Forwarder.Health().Steer[slot]); handler != nil {
		_, err = pfcppb.NewRelayClient(s.RIB.Connection(handler)).EndTunnels(ctx, &pfcppb.EndTunnelsRequest{Tunnels: tunnels})
	}
	if err != nil {
		s.noisy.Warn().Err(err).Msg("an End Marker may be missing")
	}
}

// delete stops a session's traffic before it reads the usage, so that the final reports lack nothing.
func (s *Server) delete(ctx context.Context, r *request) ([]byte, error) {
	var closed, saved bool
	answer, err := attempts(func(int) ([]byte, error) {
		f, err := s.find(ctx, r)
		if err != nil || f.answer != nil {
			return f.answer, err
		}
		e := s.newEdit(f.rules, sessions.Totals(f.record))
		w := write{edit: e, id: r.SEID, before: f.record}
		if closed = f.rules.Pfcp.Closing; len(f.rules.Urrs) > 0 && !saved {
			if !closed {
				f.rules.Pfcp.Closing = true
				if _, err := s.commit(ctx, &w); err != nil {
					return nil, err
				}
			}
			closed, saved = true, true
			return nil, cmp.Or(s.Sessions.SaveUsage(ctx, r.SEID), error(errAgain))
		}
		e.reports = s.flushOutbox(ctx, r.SEID, f.rules.Pfcp)
		for _, c := range f.rules.Urrs {
			e.reports = append(e.reports, f.rules.Report(c, session.Termination, e.totals, e.time))
		}
		w.deletes, w.receipt = true, f.receipt
		w.receipt.Reply = e.answer(r, ie.CauseRequestAccepted, usageReports(ie.UsageReportWithinSessionDeletionResponse, e.reports, nil)...)
		return s.commit(ctx, &w)
	})
	if closed && errors.Is(err, ribpartition.ErrUnavailable) {
		err = errUndecided
	}
	return answer, err
}

// flushOutbox delivers the reports that would go with the session, and returns
// those that two tries left unacknowledged. The SMF may have the others already,
// and would know them again only by their message.
func (s *Server) flushOutbox(ctx context.Context, id uint64, control *session.PFCPState) (left []*session.UsageReport) {
	if len(control.PendingReports) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, answerTimeout+courtesy)
	defer cancel()
	owner := link.Owner{ID: id, SEID: control.Seid, Association: control.Association}
	for _, dispatch := range control.PendingReports {
		if unknown, err := s.Deliver(ctx, owner, dispatch); unknown || err != nil {
			left = append(left, dispatch.Reports...)
		}
	}
	return left
}
