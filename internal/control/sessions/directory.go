package sessions

import (
	"slices"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// Directory names the nodes of each slot, and the SMFs.
type Directory struct {
	home, node, standby [failover.MaxSlots]string
	annex               *session.AssociationTable
}

// NewDirectory puts the holders that are serving first, as the data plane does.
func NewDirectory(meta *ribpb.Meta, serving failover.NodeSet) *Directory {
	d := &Directory{annex: session.DecodeAssociationTable(meta.Annex)}
	for i, slot := range meta.Slots {
		holders := slices.DeleteFunc(slices.Clone(slot.Holders), func(node failover.Node) bool { return !serving.Has(node) })
		if len(holders) == 0 {
			holders = slot.Holders
		}
		holders = slices.Concat(holders, []failover.Node{failover.Nobody, failover.Nobody})
		d.node[i], d.standby[i] = meta.Member(holders[0]).GetName(), meta.Member(holders[1]).GetName()
		d.home[i] = meta.Member(failover.Node(slot.Home)).GetName()
	}
	return d
}

// Handler names the node that handles a slot.
func (d *Directory) Handler(slot uint8) string { return d.node[slot] }

// Session is a record as the API shows it.
func (d *Directory) Session(record ribpartition.Record) (*api.Session, error) {
	rules, err := Rules(record)
	if err != nil {
		return nil, err
	}
	plain := d.Present(record.ID(), record.Slot(), rules)
	if rules.Pfcp != nil {
		plain.Usage = apiconv.UsageOf(Totals(record).Account(session.PassedAccount))
	}
	return plain, nil
}

func (d *Directory) Present(id uint64, slot uint8, rules *session.Session) *api.Session {
	plain := apiconv.ToAPI(rules)
	plain.Id, plain.Home, plain.Node, plain.Standby = FormatID(id), d.home[slot], d.node[slot], d.standby[slot]
	if rules.Pfcp != nil {
		plain.Pfcp.Peer = d.annex.Numbered(rules.Pfcp.Association).GetNodeId()
	}
	return plain
}

func (c *Manager) Directory() *Directory { return NewDirectory(c.rib.Meta(), c.serving()) }
