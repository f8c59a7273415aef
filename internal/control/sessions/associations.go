package sessions

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// ChangeAnnex is [ribpartition.RIB.ChangeMeta] for what the cluster stores of its SMFs.
func (c *Manager) ChangeAnnex(
	ctx context.Context,
	edit func(*session.AssociationTable) error,
) (annex *session.AssociationTable, err error) {
	_, err = c.rib.ChangeMeta(ctx, func(meta *ribpb.Meta) (err error) {
		annex = session.DecodeAssociationTable(meta.Annex)
		if err = edit(annex); err == nil {
			meta.Annex, err = proto.Marshal(annex)
		}
		return err
	})
	return annex, err
}

// PFCPHolder returns the node that should have the PFCP address: the one that had
// it last, while that serves, and otherwise the next.
func PFCPHolder(annex *session.AssociationTable, serving failover.NodeSet) failover.Node {
	if last := failover.Node(annex.Holder); serving.Has(last) {
		return last
	}
	return serving.After(failover.Node(annex.Holder))
}
