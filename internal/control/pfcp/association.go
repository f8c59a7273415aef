package pfcp

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
)

const (
	maxAssociations = 64
	sweepInterval   = 50 * time.Millisecond
	// sweepPatience is how long an answer waits for the sessions that its request has ended to be gone.
	sweepPatience = time.Second
)

func addressOf(a *session.Association) netip.AddrPort {
	address, _ := netip.ParseAddrPort(a.GetAddress()) // a node wrote it
	return address
}

// associationOf finds the sender's association: by its Node ID if it gave one, or
// else by its address, with the port if that tells SMFs on one host apart.
func (now *state) associationOf(from netip.AddrPort, nodeID string) *session.Association {
	if nodeID != "" {
		return now.annex.Find(func(a *session.Association) bool { return a.NodeId == nodeID && addressOf(a).Addr() == from.Addr() })
	}
	if exact := now.annex.Find(func(a *session.Association) bool { return addressOf(a) == from }); exact != nil {
		return exact
	}
	return now.annex.Find(func(a *session.Association) bool { return addressOf(a).Addr() == from.Addr() })
}

// association asks the meta group before it says that there is none: this node
// may have taken the address over before it heard of a new one.
func (s *Server) association(ctx context.Context, from netip.AddrPort, nodeID string) (*session.Association, error) {
	if a := s.state().associationOf(from, nodeID); a != nil {
		return a, nil
	}
	if _, err := s.refresh.Do(ctx, struct{}{}); err != nil {
		return nil, err
	}
	if a := s.state().associationOf(from, nodeID); a != nil {
		return a, nil
	}
	return nil, refuse(ie.CauseNoEstablishedPFCPAssociation, "the sender has no association")
}

// hasEnded is false for an association that is newer than this state.
func (now *state) hasEnded(association uint32) bool {
	return association <= now.annex.LastNumber && now.annex.Numbered(association) == nil
}

func (s *Server) setUpAssociation(ctx context.Context, r *request) ([]byte, error) {
	if err := s.associate(ctx, r.from, r.body); err != nil {
		return nil, err
	}
	now := s.state()
	return now.answer(r, ie.CauseRequestAccepted, now.features()), nil
}

// associate takes the SMF's half of a setup, whoever began it. Its sessions stay,
// unless its time stamp shows that it has restarted and lost them.
func (s *Server) associate(ctx context.Context, from netip.AddrPort, body group) error {
	var p parser
	nodeID, startedAt := p.nodeID(body), uint32(p.number(p.need(body, ie.RecoveryTimeStamp), 4))
	if p.fault != nil {
		return p.fault
	}
	var setup uint32
	annex, err := s.Sessions.ChangeAnnex(ctx, func(annex *session.AssociationTable) error {
		a := annex.Find(func(a *session.Association) bool { return a.NodeId == nodeID })
		if a != nil && a.Setup == setup { // an earlier round took effect
			return nil
		}
		if a != nil && a.StartedAt != startedAt {
			annex.End(a.Number)
			a = nil
		}
		if a == nil && len(annex.Associations) >= maxAssociations {
			return refuse(ie.CauseNoResourcesAvailable, "there are %d associations; `bricksctl smf forget` ends one", maxAssociations)
		}
		annex.LastNumber++
		if setup = annex.LastNumber; a == nil {
			a = &session.Association{Number: setup, NodeId: nodeID, StartedAt: startedAt}
			annex.Associations = append(annex.Associations, a)
		}
		a.Address, a.Setup = from.String(), setup
		return nil
	})
	if err != nil {
		return err
	}
	s.log.Info().Str("node_id", nodeID).Stringer("address", from).Msg("associated with an SMF")
	s.inbox.forget(from.Addr())
	s.awaitSweep(ctx, annex)
	return nil
}

func (s *Server) updateAssociation(ctx context.Context, r *request) ([]byte, error) {
	var p parser
	nodeID := p.nodeID(r.body)
	if p.fault != nil {
		return nil, p.fault
	}
	if _, err := s.association(ctx, r.from, nodeID); err != nil {
		return nil, err
	}
	now := s.state()
	return now.answer(r, ie.CauseRequestAccepted, now.features()), nil
}

func (s *Server) releaseAssociation(ctx context.Context, r *request) ([]byte, error) {
	var p parser
	nodeID := p.nodeID(r.body)
	if p.fault != nil {
		return nil, p.fault
	}
	// Some peers send another Node ID than their own. Then only their very socket may speak for them.
	if a := s.state().associationOf(r.from, ""); addressOf(a) == r.from && s.state().associationOf(r.from, nodeID) == nil {
		nodeID = a.NodeId
	}
	a, err := s.association(ctx, r.from, nodeID)
	if err == nil {
		err = s.end(ctx, a, "it has released the association", r.number())
	}
	if err != nil && !slices.Contains(s.state().annex.Releases, r.number()) {
		return nil, err
	}
	return s.state().answer(r, ie.CauseRequestAccepted), nil
}

// end remembers the request that asked for it, if any.
func (s *Server) end(ctx context.Context, a *session.Association, reason string, request ...uint64) error {
	annex, err := s.Sessions.ChangeAnnex(ctx, func(annex *session.AssociationTable) error {
		if annex.Numbered(a.Number) != nil {
			annex.End(a.Number)
			annex.Releases = slices.Concat(annex.Releases[max(0, len(annex.Releases)-maxAssociations):], request)
		}
		return nil
	})
	if err == nil {
		s.log.Info().Str("node_id", a.NodeId).Msg("deleting an SMF's sessions: " + reason)
		s.awaitSweep(ctx, annex)
	}
	return err
}

func (s *Server) awaitSweep(ctx context.Context, annex *session.AssociationTable) {
	ctx, cancel := context.WithTimeout(ctx, sweepPatience)
	defer cancel()
	await(ctx, func() bool { return s.state().annex.Swept >= annex.Ended })
}

// sweep deletes the sessions of associations that have ended, while this node has the address.
func (s *Server) sweep(ctx context.Context) {
	for pause.For(ctx, sweepInterval) {
		if now := s.state(); now.annex.Swept < now.annex.Ended && s.holder() == s.RIB.Self() {
			if err := s.sweepShards(ctx, now); err != nil && ctx.Err() == nil {
				s.noisy.Warn().Err(err).Msg("deleting the sessions of an ended association was interrupted")
			}
		}
	}
}

func (s *Server) sweepShards(ctx context.Context, now *state) error {
	for shard := range now.meta.Shards {
		records, err := within(ctx, func(ctx context.Context) ([]ribpartition.Record, error) { return s.RIB.ListShard(ctx, shard) })
		if err != nil {
			return err
		}
		var deletes []ribpartition.Write
		for _, record := range records {
			if rules, err := sessions.Rules(record); err == nil && rules.Pfcp != nil && now.hasEnded(rules.Pfcp.Association) {
				deletes = append(deletes, ribpartition.Write{Request: rand.Uint64(), ID: record.ID()})
			}
		}
		for part := range slices.Chunk(deletes, api.MaxBatch) {
			results, _ := within(ctx, func(ctx context.Context) ([]ribpartition.Result, error) { return s.RIB.Write(ctx, part), nil })
			if i := slices.IndexFunc(results, func(r ribpartition.Result) bool { return r.Err != nil }); i >= 0 {
				return results[i].Err
			}
		}
	}
	_, err := within(ctx, func(ctx context.Context) (*session.AssociationTable, error) {
		return s.Sessions.ChangeAnnex(ctx, func(annex *session.AssociationTable) error {
			annex.Swept = max(annex.Swept, now.annex.Ended)
			return nil
		})
	})
	return err
}

// within gives a call as long as a request has.
func within[T any](ctx context.Context, call func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return call(ctx)
}
