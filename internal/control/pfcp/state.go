package pfcp

import (
	"context"
	"net/netip"

	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// clusterState is a read-only snapshot of the meta group, the raft group that spans all nodes,
// with the cluster's settings and PFCP associations in parsed form.
type clusterState struct {
	*settings.Settings
	meta         *ribpb.Meta
	associations *session.AssociationTable
}

// state returns the latest cluster state that this node has, which may lag behind the meta group's leader.
func (s *Server) state() *clusterState {
	cached, meta := s.cachedState.Load(), s.RIB.Meta()
	if cached == nil || cached.meta != meta {
		cached = &clusterState{
			Settings:     new(settings.Of(meta.Settings)),
			meta:         meta,
			associations: session.DecodeAssociationTable(meta.Annex),
		}
		s.cachedState.Store(cached)
	}
	return cached
}

// refreshMeta brings this node's copy of the meta group up to date, by committing an empty change. It serves one batch
// of the calls to Server.metaRefresher.
func (s *Server) refreshMeta(calls []struct{}) ([]struct{}, error) {
	ctx, cancel := context.WithTimeout(context.Background(), requestTimeout)
	defer cancel()
	_, err := s.RIB.ChangeMeta(ctx, func(*ribpb.Meta) error { return nil })
	return calls, err
}

// associationOf returns the association of a message's sender, or nil. If nodeID is given, both the Node ID and the IP
// address must match. Otherwise the IP address must match, and the port decides between SMFs on one host.
func (c *clusterState) associationOf(from netip.AddrPort, nodeID string) *session.Association {
	sameHost := func(a *session.Association) bool { return smfAddress(a).Addr() == from.Addr() }
	if nodeID != "" {
		return c.associations.Find(func(a *session.Association) bool { return a.NodeId == nodeID && sameHost(a) })
	}
	if exact := c.associations.Find(func(a *session.Association) bool { return smfAddress(a) == from }); exact != nil {
		return exact
	}
	return c.associations.Find(sameHost)
}

// hasEnded reports whether the association with a number existed and is gone.
// It is false for an association that is newer than this snapshot.
func (c *clusterState) hasEnded(association uint32) bool {
	return association <= c.associations.LastNumber && c.associations.Numbered(association) == nil
}

// smfAddress returns the address and port that an association was set up from. The result is
// invalid for a nil association.
func smfAddress(association *session.Association) netip.AddrPort {
	address, _ := netip.ParseAddrPort(association.GetAddress()) // a node wrote it, so it is well formed
	return address
}
