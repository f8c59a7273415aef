package pfcp

import (
	"context"
	"net/netip"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/session"
)

// This file sets up and ends PFCP associations. Associations are stored in the meta group, the raft
// group that spans all nodes.

// maxAssociations is how many SMFs may be associated at once.
const maxAssociations = 64

// findAssociation returns the association of a request's sender. nodeID is empty if the request has none.
// Before rejecting the request, findAssociation catches up with the meta group: this node may have taken
// the PFCP address over before it heard of a new association.
func (s *Server) findAssociation(ctx context.Context, from netip.AddrPort, nodeID string) (*session.Association, error) {
	if association := s.state().associationOf(from, nodeID); association != nil {
		return association, nil
	}
	if _, err := s.metaRefresher.Do(ctx, struct{}{}); err != nil {
		return nil, err
	}
	if association := s.state().associationOf(from, nodeID); association != nil {
		return association, nil
	}
	return nil, reject(ie.CauseNoEstablishedPFCPAssociation, "the sender has no association")
}

// setUpAssociation serves an Association Setup Request (TS 29.244, 6.2.6).
func (s *Server) setUpAssociation(ctx context.Context, r *request) ([]byte, error) {
	if err := s.storeAssociation(ctx, r.from, r.body); err != nil {
		return nil, err
	}
	cluster := s.state()
	return cluster.response(r, ie.CauseRequestAccepted, cluster.upFunctionFeatures()), nil
}

// storeAssociation records an SMF's Association Setup Request or Response. If the SMF is associated already, its
// sessions stay, unless a different Recovery Time Stamp shows that it has restarted and lost them.
func (s *Server) storeAssociation(ctx context.Context, from netip.AddrPort, body ieList) error {
	var p parser
	nodeID, startedAt := p.nodeID(body), p.recoveryTimeStamp(body)
	if err := p.err(); err != nil {
		return err
	}
	var setupNumber uint32 // kept across calls of the function below, which runs again if its change was in doubt
	table, err := s.Sessions.ChangeAssociations(ctx, func(table *session.AssociationTable) error {
		association := table.Find(func(a *session.Association) bool { return a.NodeId == nodeID })
		if association != nil && association.Setup == setupNumber { // an earlier call took effect
			return nil
		}
		if association != nil && association.StartedAt != startedAt {
			table.End(association.Number)
			association = nil
		}
		if association == nil && len(table.Associations) >= maxAssociations {
			return reject(ie.CauseNoResourcesAvailable, "there are %d associations; `bricksctl smf forget` ends one", maxAssociations)
		}
		table.LastNumber++
		setupNumber = table.LastNumber
		if association == nil {
			association = &session.Association{Number: setupNumber, NodeId: nodeID, StartedAt: startedAt}
			table.Associations = append(table.Associations, association)
		}
		association.Address, association.Setup = from.String(), setupNumber
		return nil
	})
	if err != nil {
		return err
	}
	s.log.Info().Str("node_id", nodeID).Stringer("address", from).Msg("associated with an SMF")
	s.incoming.forgetPeer(from.Addr())
	s.waitForSweep(ctx, table)
	return nil
}

// updateAssociation serves an Association Update Request (TS 29.244, 6.2.7). It accepts the request and changes nothing.
func (s *Server) updateAssociation(ctx context.Context, r *request) ([]byte, error) {
	var p parser
	nodeID := p.nodeID(r.body)
	if err := p.err(); err != nil {
		return nil, err
	}
	if _, err := s.findAssociation(ctx, r.from, nodeID); err != nil {
		return nil, err
	}
	cluster := s.state()
	return cluster.response(r, ie.CauseRequestAccepted, cluster.upFunctionFeatures()), nil
}

// releaseAssociation serves an Association Release Request (TS 29.244, 6.2.8).
func (s *Server) releaseAssociation(ctx context.Context, r *request) ([]byte, error) {
	var p parser
	nodeID := p.nodeID(r.body)
	if err := p.err(); err != nil {
		return nil, err
	}
	// Some SMFs send a Node ID that is not their own. That is accepted only from the very address and port of their setup.
	byAddress := s.state().associationOf(r.from, "")
	if smfAddress(byAddress) == r.from && s.state().associationOf(r.from, nodeID) == nil {
		nodeID = byAddress.NodeId
	}
	association, err := s.findAssociation(ctx, r.from, nodeID)
	if err == nil {
		err = s.endAssociation(ctx, association, "it has released the association", r.shortDigest())
	}
	// A retransmission finds no association, but is accepted because the original's digest is stored.
	if err != nil && !slices.Contains(s.state().associations.Releases, r.shortDigest()) {
		return nil, err
	}
	return s.state().response(r, ie.CauseRequestAccepted), nil
}

// endAssociation removes an association, and waits a little for its sessions to be deleted. reason is for the log.
// releaseDigest is the digest of the Association Release Request that asked for the end, if one did.
func (s *Server) endAssociation(ctx context.Context, association *session.Association, reason string, releaseDigest ...uint64) error {
	table, err := s.Sessions.ChangeAssociations(ctx, func(table *session.AssociationTable) error {
		if table.Numbered(association.Number) != nil {
			table.End(association.Number)
			recent := table.Releases[max(0, len(table.Releases)-maxAssociations):]
			table.Releases = slices.Concat(recent, releaseDigest)
		}
		return nil
	})
	if err != nil {
		return err
	}
	s.log.Info().Str("node_id", association.NodeId).Msg("deleting an SMF's sessions: " + reason)
	s.waitForSweep(ctx, table)
	return nil
}
