package sessions

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// ChangeAssociations changes the cluster's table of PFCP associations with SMFs, and returns the new table. The table is
// stored in the cluster's description, as Meta.Annex. edit may be called again, even after its change took effect.
func (m *Manager) ChangeAssociations(
	ctx context.Context,
	edit func(*session.AssociationTable) error,
) (table *session.AssociationTable, err error) {
	_, err = m.rib.ChangeMeta(ctx, func(meta *ribpb.Meta) (err error) {
		table = session.DecodeAssociationTable(meta.Annex)
		if err := edit(table); err != nil {
			return err
		}
		meta.Annex, err = proto.Marshal(table)
		return err
	})
	return table, err
}

// PFCPHolder returns the node that should have the cluster's PFCP address. The node that had the address last
// keeps it while that node serves (takes traffic). Otherwise the address goes to the next serving node by index,
// or to Nobody if none serves.
func PFCPHolder(table *session.AssociationTable, serving failover.NodeSet) failover.Node {
	last := failover.Node(table.Holder)
	if serving.Has(last) {
		return last
	}
	return serving.After(last)
}
