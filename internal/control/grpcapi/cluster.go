package grpcapi

import (
	"context"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/service"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

func refuse(format string, args ...any) error {
	return status.Errorf(codes.FailedPrecondition, format, args...)
}

// ChangeNode implements [api.ClusterServer].
func (c *Controller) ChangeNode(ctx context.Context, request *api.ChangeNodeRequest) (*api.ChangeNodeResponse, error) {
	err := c.sessions.ChangeMeta(ctx, func(meta *ribpb.Meta) error {
		member := meta.Named(request.Name)
		if request.Change == api.ChangeNodeRequest_CHANGE_ADD {
			return admit(meta, member, request)
		}
		if member == nil {
			return sessions.NoSuchNode(meta, request.Name)
		}
		switch request.Change {
		case api.ChangeNodeRequest_CHANGE_RESUME:
			member.Wish = ribpb.Member_WISH_SERVE
			return nil
		case api.ChangeNodeRequest_CHANGE_DRAIN:
			return withdraw(meta, member, ribpb.Member_WISH_DRAIN)
		case api.ChangeNodeRequest_CHANGE_REMOVE:
			return withdraw(meta, member, ribpb.Member_WISH_LEAVE)
		case api.ChangeNodeRequest_CHANGE_REPLACE:
			return c.replace(meta, member, request)
		default:
			return status.Error(codes.InvalidArgument, "change is required")
		}
	})
	return &api.ChangeNodeResponse{}, err
}

func checkAddress(meta *ribpb.Meta, request *api.ChangeNodeRequest) error {
	if err := settings.CheckMember(request.Name, request.Address); err != nil {
		return invalid(err)
	}
	i := slices.IndexFunc(meta.Members, func(m *ribpb.Member) bool { return m.Address == request.Address && m.Name != request.Name })
	if i >= 0 {
		return status.Errorf(codes.AlreadyExists, "%s is the address of %s", request.Address, meta.Members[i].Name)
	}
	return nil
}

func admit(meta *ribpb.Meta, existing *ribpb.Member, request *api.ChangeNodeRequest) error {
	if err := checkAddress(meta, request); err != nil || existing.GetAddress() == request.Address {
		return err
	}
	free := ^meta.Where(func(*ribpb.Member) bool { return true })
	switch {
	case existing != nil:
		return status.Errorf(codes.AlreadyExists, "%s is a member already, at %s", existing.Name, existing.Address)
	case free == 0:
		return refuse("the cluster has its limit of %d nodes", failover.MaxNodes)
	case slices.ContainsFunc(meta.Members, func(m *ribpb.Member) bool { return m.Profile != nil && len(m.Profile.InterconnectAddresses) == 0 }):
		return refuse("give every node an interconnect link first")
	}
	meta.Members = append(
		meta.Members,
		&ribpb.Member{Index: uint32(free.After(failover.MaxNodes - 1)), Name: request.Name, Address: request.Address},
	)
	return nil
}

func withdraw(meta *ribpb.Meta, member *ribpb.Member, wish ribpb.Member_Wish) error {
	if meta.Available()&^failover.SetOf(member.Node()) == 0 {
		return refuse("no other node could take the work of %s", member.Name)
	}
	member.Wish = wish
	return nil
}

// replace only changes the address. The new machine's empty disk makes it a new
// incarnation when it joins.
func (c *Controller) replace(meta *ribpb.Meta, member *ribpb.Member, request *api.ChangeNodeRequest) error {
	if err := checkAddress(meta, request); err != nil || member.Address == request.Address {
		return err
	}
	if c.serving().Has(member.Node()) {
		return refuse("%s is serving: stop it first", member.Name)
	}
	member.Address = request.Address
	return nil
}

// ChangeSettings implements [api.ClusterServer].
func (c *Controller) ChangeSettings(ctx context.Context, request *api.ChangeSettingsRequest) (*api.ChangeSettingsResponse, error) {
	err := c.sessions.ChangeMeta(ctx, func(meta *ribpb.Meta) (err error) {
		services := service.Of(meta).Services
		// One that clashes already, with a node that came later, is not this change's fault.
		services = slices.DeleteFunc(services, func(s *api.Service) bool { return checkAgainst(meta, s) != nil })
		if meta.Settings, err = settings.Change(meta.Settings, request.Settings); err != nil {
			return invalid(err)
		}
		return checkAgainst(meta, services...)
	})
	return &api.ChangeSettingsResponse{}, err
}

// EndAssociation implements [api.ClusterServer].
func (c *Controller) EndAssociation(ctx context.Context, request *api.EndAssociationRequest) (*api.EndAssociationResponse, error) {
	ctx, cancel := sessions.Bounded(ctx)
	defer cancel()
	var found bool // also by an earlier round, which took effect
	_, err := c.sessions.ChangeAnnex(ctx, func(annex *session.AssociationTable) error {
		association := annex.Find(func(a *session.Association) bool { return a.NodeId == request.NodeId })
		if found = found || association != nil; !found {
			return status.Errorf(codes.NotFound, "no SMF has the Node ID %.64q; `bricksctl status` lists them", request.NodeId)
		}
		annex.End(association.GetNumber())
		return nil
	})
	return &api.EndAssociationResponse{}, sessions.Unavailable(err)
}

// Verify implements [api.ClusterServer]. It takes as long as the caller allows.
func (c *Controller) Verify(ctx context.Context, _ *api.VerifyRequest) (*api.VerifyResponse, error) {
	differences, err := c.rib.Verify(ctx)
	return &api.VerifyResponse{Sessions: c.countSessions(), Differences: differences}, sessions.Unavailable(err)
}
