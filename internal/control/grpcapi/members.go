package grpcapi

import (
	"context"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// ChangeNode adds, drains, resumes, removes or replaces a node. It only records the operator's request in the cluster's
// description (Meta), where a member's Wish is its administrative state. The session store (RIB) and the
// rebalancer then move the work.
func (c *Controller) ChangeNode(ctx context.Context, request *api.ChangeNodeRequest) (*api.ChangeNodeResponse, error) {
	err := c.sessions.ChangeMeta(ctx, func(meta *ribpb.Meta) error {
		if request.Change == api.ChangeNodeRequest_CHANGE_ADD {
			return addMember(meta, request.Name, request.Address)
		}
		member := meta.Named(request.Name)
		if member == nil {
			return sessions.NoSuchNode(meta, request.Name)
		}
		switch request.Change {
		case api.ChangeNodeRequest_CHANGE_RESUME:
			member.Wish = ribpb.Member_WISH_SERVE
			return nil
		case api.ChangeNodeRequest_CHANGE_DRAIN:
			return takeOutOfService(meta, member, ribpb.Member_WISH_DRAIN)
		case api.ChangeNodeRequest_CHANGE_REMOVE:
			return takeOutOfService(meta, member, ribpb.Member_WISH_LEAVE)
		case api.ChangeNodeRequest_CHANGE_REPLACE:
			return c.replaceMember(meta, member, request.Address)
		default:
			return status.Error(codes.InvalidArgument, "change is required")
		}
	})
	return &api.ChangeNodeResponse{}, err
}

// addMember adds a member with the lowest free index. Adding a member again at the same address changes nothing.
func addMember(meta *ribpb.Meta, name, address string) error {
	if err := checkMember(meta, name, address); err != nil {
		return err
	}
	existing := meta.Named(name)
	freeIndexes := ^meta.Where(func(*ribpb.Member) bool { return true })
	lacksInterconnect := func(m *ribpb.Member) bool { return m.Profile != nil && len(m.Profile.InterconnectAddresses) == 0 }
	switch {
	case existing.GetAddress() == address:
		return nil
	case existing != nil:
		return status.Errorf(codes.AlreadyExists, "%s is a member already, at %s", existing.Name, existing.Address)
	case freeIndexes == 0:
		return failedPrecondition("the cluster has its limit of %d nodes", failover.MaxNodes)
	case slices.ContainsFunc(meta.Members, lacksInterconnect):
		return failedPrecondition("give every node an interconnect link first")
	}
	lowest := freeIndexes.After(failover.MaxNodes - 1) // After wraps around
	meta.Members = append(meta.Members, &ribpb.Member{Index: uint32(lowest), Name: name, Address: address})
	return nil
}

// takeOutOfService marks a member to be drained or removed, unless no other member could take its work.
func takeOutOfService(meta *ribpb.Meta, member *ribpb.Member, wish ribpb.Member_Wish) error {
	if meta.Available()&^failover.SetOf(member.Node()) == 0 {
		return failedPrecondition("no other node could take the work of %s", member.Name)
	}
	member.Wish = wish
	return nil
}

// replaceMember lets a new machine take a member's name and its share of the work. Only the address has to change: the
// new machine starts with an empty disk, so it gets a new raft server ID when it joins.
func (c *Controller) replaceMember(meta *ribpb.Meta, member *ribpb.Member, address string) error {
	if err := checkMember(meta, member.Name, address); err != nil || member.Address == address {
		return err
	}
	if c.serving().Has(member.Node()) {
		return failedPrecondition("%s is serving: stop it first", member.Name)
	}
	member.Address = address
	return nil
}

// checkMember checks that a member's name and the address for its peers are well formed, and that no
// other member has the address.
func checkMember(meta *ribpb.Meta, name, address string) error {
	if err := settings.CheckMember(name, address); err != nil {
		return invalidArgument(err)
	}
	for _, other := range meta.Members {
		if other.Address == address && other.Name != name {
			return status.Errorf(codes.AlreadyExists, "%s is the address of %s", address, other.Name)
		}
	}
	return nil
}
