package pfcp

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
)

// undoTimeout is how long a node tries to delete a session whose establishment it has rejected, but may have stored.
const undoTimeout = 10 * time.Minute

// noUsage is the usage counters of every new session. The variable is never written.
var noUsage session.Totals

// establishSession serves a Session Establishment Request (TS 29.244, 6.3.2 and 7.5.2).
func (s *Server) establishSession(ctx context.Context, r *request) ([]byte, error) {
	var p parser
	nodeID := p.nodeID(r.body)
	r.smfSEID = p.seid(p.mandatory(r.body, ie.FSEID))
	if err := p.err(); err != nil {
		return nil, err
	}
	association, err := s.findAssociation(ctx, r.from, nodeID)
	if err != nil {
		return nil, err
	}
	p.mandatory(r.body, ie.CreatePDR)
	p.mandatory(r.body, ie.CreateFAR)
	if s.state().FlowKeys {
		p.fail(reject(ie.CauseServiceNotSupported, "PFCP needs a cluster with the setting downlink_key: ue"))
	}
	if err := p.err(); err != nil {
		return nil, err
	}
	return withRetries(func(attempt int) ([]byte, error) { return s.tryEstablish(ctx, r, association, attempt) })
}

// tryEstablish makes one attempt at building and storing the new session.
func (s *Server) tryEstablish(ctx context.Context, r *request, association *session.Association, attempt int) ([]byte, error) {
	cluster := s.state()
	rules := &session.Session{Pfcp: &session.PFCPState{Association: association.Number, Seid: r.smfSEID}}
	e := newEdit(cluster, rules, &noUsage, time.Now().UnixMilli())
	if err := e.apply(r.body); err != nil {
		return nil, err
	}
	shardCount := len(cluster.meta.Shards)
	shard := s.Sessions.Hasher().Sum(shardKey(r, rules)).Part(shardCount)
	w := sessionWrite{id: randomSessionID(shard, shardCount), edit: e, receipt: r.receipt(association)}
	done, hasRoom := s.Sessions.Admit(cluster.MaxSessions)
	if !hasRoom {
		return s.respondWhenFull(ctx, &w)
	}
	defer done()
	var err error
	w.allocated, err = s.newAllocator(cluster, shard, attempt).allocate(ctx, e)
	if err != nil {
		return nil, err
	}
	v4, v6 := firstOfEachFamily(cluster.PFCP.Address.Addr())
	elements := append([]*ie.IE{ie.NewFSEID(w.id, v4, v6)}, w.allocated.responseIEs...)
	w.receipt.Reply = cluster.response(r, ie.CauseRequestAccepted, elements...)

	response, err := s.commit(ctx, &w)
	// If the write's result is unknown, the session can be rejected and then deleted, but only if no other node can
	// have accepted a retransmission.
	canUndo := errors.Is(err, errUndecided) && s.hasHeldAddressSince(r.arrived)
	isOrphan := err == nil && s.state().hasEnded(association.Number)
	if canUndo || isOrphan {
		s.tasks.Go(func() { s.undoEstablishment(w.id) })
		return nil, reject(ie.CauseSystemFailure, "no quorum answered in time, or the association has ended meanwhile")
	}
	return response, err
}

// shardKey returns the key whose hash picks a new session's shard, the raft group that stores it. It prefers a UE
// address that the SMF gave, then a TEID that the SMF gave, so that the session and that key are in one shard. The key
// must follow from the request alone, so that a retransmission finds the original's stored response (its
// receipt) in the same shard.
func shardKey(r *request, rules *session.Session) keyhash.Key {
	key := keyhash.KeyFromBytes(r.digest)
	for _, pdr := range rules.Pdrs {
		if pdr.Teid != 0 {
			key = session.TunnelKey(pdr.Teid)
		} else if len(pdr.Ue) > 0 && pdr.Source == session.Interface_INTERFACE_CORE {
			return session.InInstance(session.AddressKey(inetAddress(pdr.Ue[0])), uint16(pdr.Instance))
		}
	}
	return key
}

// randomSessionID returns an ID in a shard. The ID is also the UPF's SEID, so it is never 0.
func randomSessionID(shard, shardCount int) (id uint64) {
	for id == 0 || ribpartition.ShardOf(id, shardCount) != shard {
		id = rand.Uint64()
	}
	return id
}

// respondWhenFull rejects an establishment in a cluster that has reached the setting max_sessions, unless an earlier
// transmission of the same request took the last place.
func (s *Server) respondWhenFull(ctx context.Context, w *sessionWrite) ([]byte, error) {
	recalled, err := s.RIB.Recall(ctx, w.id, w.receipt)
	switch {
	case err != nil:
		return nil, errUndecided
	case recalled.Reply == nil:
		return nil, reject(ie.CauseNoResourcesAvailable, "the cluster has max_sessions, %d", w.edit.cluster.MaxSessions)
	default:
		return recalled.Reply, nil
	}
}

// undoEstablishment deletes a session that no SMF knows of, if it was stored. Otherwise the session would
// keep its UE address for ever.
func (s *Server) undoEstablishment(id uint64) {
	ctx, cancel := context.WithTimeout(s.lifetime, undoTimeout)
	defer cancel()
	_, _ = s.RIB.WriteOne(ctx, ribpartition.Write{Request: rand.Uint64(), ID: id}) // WriteOne retries until ctx ends
}
