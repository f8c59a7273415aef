package pfcp

import (
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/session"
)

func (e *edit) setQER(rule ruleName, g group, isNew bool) {
	qer := session.ByID(e.session.Qers, rule.id)
	if isNew {
		e.need(g, ie.GateStatus)
	}
	if element := g.find(ie.GateStatus); element != nil {
		gates := e.number(element, 1)
		qer.UplinkClosed, qer.DownlinkClosed = gates>>2&3 != 0, gates&3 != 0
	}
	if element := g.find(ie.MBR); element != nil {
		f := e.open(element)
		qer.MaxUplinkKbps, qer.MaxDownlinkKbps = f.number(5), f.number(5)
	}
	if element := g.find(ie.QFI); element != nil {
		qer.Qfi = uint32(e.number(element, 1) & 0x3f)
	}
}

func (e *edit) dropQER(id uint32) {
	drop(&e.session.Qers, id)
	for _, d := range e.session.Pdrs {
		d.QerIds = without(d.QerIds, id)
	}
}

func without(ids []uint32, id uint32) []uint32 {
	return slices.DeleteFunc(ids, func(other uint32) bool { return other == id })
}
