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

// Directory shows stored sessions as the API does. A record refers by number to its SMF and to its slot, the
// group of sessions that fail over together, and the Directory supplies the names of the slot's nodes and the
// SMF's Node ID, as of one moment.
type Directory struct {
	// For each slot, these name the node that the slot belongs to, the node that forwards its packets now,
	// and the node that would take over. A name is empty if there is no such node.
	home, handler, standby [failover.MaxSlots]string

	associations *session.AssociationTable
}

// Directory returns a Directory of the cluster as it is now.
func (m *Manager) Directory() *Directory { return NewDirectory(m.rib.Meta(), m.serving()) }

// NewDirectory returns a Directory of the cluster that meta describes. A slot's holders are the nodes that have its
// forwarding state. As in the forwarder, the handler is the first holder that is serving (takes traffic), and the
// standby is the next. If no holder is serving, the holders are named as they are stored.
func NewDirectory(meta *ribpb.Meta, serving failover.NodeSet) *Directory {
	d := &Directory{associations: session.DecodeAssociationTable(meta.Annex)}
	for i, slot := range meta.Slots {
		holders := slices.DeleteFunc(slices.Clone(slot.Holders), func(node failover.Node) bool { return !serving.Has(node) })
		if len(holders) == 0 {
			holders = slot.Holders
		}
		holders = slices.Concat(holders, []failover.Node{failover.Nobody, failover.Nobody}) // there may be fewer than two
		d.handler[i], d.standby[i] = meta.Member(holders[0]).GetName(), meta.Member(holders[1]).GetName()
		d.home[i] = meta.Member(failover.Node(slot.Home)).GetName()
	}
	return d
}

// Handler returns the name of the node that forwards a slot's packets.
func (d *Directory) Handler(slot uint8) string { return d.handler[slot] }

// Session decodes a record, and returns the API's message for it. Only a PFCP session gets its usage,
// because only those sessions have their counters saved to the session store at regular intervals.
func (d *Directory) Session(record ribpartition.Record) (*api.Session, error) {
	rules, err := Rules(record)
	if err != nil {
		return nil, err
	}
	shown := d.Show(record.ID(), record.Slot(), rules)
	if rules.Pfcp != nil {
		shown.Usage = apiconv.UsageOf(Totals(record).Account(session.PassedAccount))
	}
	return shown, nil
}

// Show returns the API's message, without usage, for a session that is decoded already.
func (d *Directory) Show(id uint64, slot uint8, rules *session.Session) *api.Session {
	shown := apiconv.ToAPI(rules)
	shown.Id, shown.Home, shown.Node, shown.Standby = FormatID(id), d.home[slot], d.handler[slot], d.standby[slot]
	if rules.Pfcp != nil {
		shown.Pfcp.Peer = d.associations.Numbered(rules.Pfcp.Association).GetNodeId()
	}
	return shown
}
