package grpcapi

import (
	"context"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/service"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// ChangeSettings changes settings of the whole cluster. It refuses settings that would break a load-balanced service.
func (c *Controller) ChangeSettings(ctx context.Context, request *api.ChangeSettingsRequest) (*api.ChangeSettingsResponse, error) {
	err := c.sessions.ChangeMeta(ctx, func(meta *ribpb.Meta) (err error) {
		// A service may be in conflict already, with a node that joined later. That must not block this change.
		inConflict := func(s *api.Service) bool { return checkServiceConflicts(meta, s) != nil }
		services := slices.DeleteFunc(service.Of(meta).Services, inConflict)
		meta.Settings, err = settings.Change(meta.Settings, request.Settings)
		if err != nil {
			return invalidArgument(err)
		}
		return checkServiceConflicts(meta, services...)
	})
	return &api.ChangeSettingsResponse{}, err
}

// EndAssociation removes an SMF's PFCP association from
// the cluster's table. The PFCP server then deletes the SMF's sessions in the background.
func (c *Controller) EndAssociation(ctx context.Context, request *api.EndAssociationRequest) (*api.EndAssociationResponse, error) {
	ctx, cancel := sessions.WithRIBTimeout(ctx)
	defer cancel()
	found := false // stays true, since the edit may run again after it has taken effect
	_, err := c.sessions.ChangeAssociations(ctx, func(table *session.AssociationTable) error {
		association := table.Find(func(a *session.Association) bool { return a.NodeId == request.NodeId })
		found = found || association != nil
		if !found {
			return status.Errorf(codes.NotFound, "no SMF has the Node ID %.64q; `bricksctl status` lists them", request.NodeId)
		}
		table.End(association.GetNumber())
		return nil
	})
	return &api.EndAssociationResponse{}, sessions.APIError(err)
}

// Verify compares the RIB (the stored sessions) with the forwarding tables that every node derives from it: the GPT
// (key to slot) and the FIB (key to rules). It has no timeout but the client's.
func (c *Controller) Verify(ctx context.Context, _ *api.VerifyRequest) (*api.VerifyResponse, error) {
	differences, err := c.rib.Verify(ctx)
	return &api.VerifyResponse{Sessions: c.countSessions(), Differences: differences}, sessions.APIError(err)
}
