package pfcp

import (
	"slices"
	"strings"

	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/session"
)

// placeSession picks a session's slot (the group of sessions that fail over together), and so the node that
// forwards the session's packets. currentSlot is nil for a new session. A session keeps its slot unless the session now
// matches another rule of pfcp.placement, as when its base station has become known. The choice counts towards the
// slot's load until done is called.
func (s *Server) placeSession(cluster *clusterState, rules *session.Session, currentSlot *uint8) (slot uint8, done func(), err error) {
	if placement := cluster.placementFor(rules); placement != nil && placement.Text != rules.Pfcp.PlacedBy {
		node, region := cluster.targetOf(placement)
		slot, done, err = s.Sessions.Place(node, region, currentSlot)
		if err == nil {
			rules.Pfcp.PlacedBy, rules.Region, rules.Pinned = placement.Text, region, true
			return slot, done, nil
		}
		// A UE is better served by the wrong node than by none.
		s.sampledLog.Warn().Err(err).Str("rule", placement.Text).Msg("a rule of pfcp.placement cannot be obeyed")
	}
	if currentSlot != nil {
		return *currentSlot, func() {}, nil
	}
	const anyNode, anyRegion = "", ""
	return s.Sessions.Place(anyNode, anyRegion, nil)
}

// placementFor returns the first rule of pfcp.placement that matches a session's base station, UE address or
// network instance, or nil.
func (c *clusterState) placementFor(rules *session.Session) *settings.Placement {
	if len(c.PFCP.Placement) == 0 {
		return nil
	}
	baseStation, _ := rules.RAN()
	ues := rules.UEs()
	for i, placement := range c.PFCP.Placement {
		if placement.RAN.Contains(baseStation) || slices.ContainsFunc(ues, placement.Pool.Contains) ||
			placement.Instance != "" && placement.Instance == rules.Pfcp.Instance {
			return &c.PFCP.Placement[i]
		}
	}
	return nil
}

// targetOf returns a placement rule's node and region as the cluster's members spell them. Settings are in lower case.
func (c *clusterState) targetOf(placement *settings.Placement) (node, region string) {
	node, region = placement.Node, placement.Region
	for _, member := range c.meta.Members {
		if strings.EqualFold(member.Name, node) {
			node = member.Name
		}
		if memberRegion := member.GetProfile().GetRegion(); strings.EqualFold(memberRegion, region) {
			region = memberRegion
		}
	}
	return node, region
}
