package pfcp

import (
	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/session"
)

// setQER applies a Create QER or an Update QER (TS 29.244, 7.5.2.5 and 7.5.4.5). What an update leaves out stays as it was.
// Only the gates, the MBR and the QFI have an effect.
func (e *edit) setQER(rule ruleID, ies ieList, isNew bool) {
	qer := session.ByID(e.session.Qers, rule.id)
	if isNew {
		e.mandatory(ies, ie.GateStatus)
	}
	if element := ies.find(ie.GateStatus); element != nil {
		const uplinkGate, downlinkGate = 0x0c, 0x03 // 0 is OPEN, and any other value CLOSED (TS 29.244, 8.2.7)
		gates := e.number(element, 1)
		qer.UplinkClosed, qer.DownlinkClosed = gates&uplinkGate != 0, gates&downlinkGate != 0
	}
	if element := ies.find(ie.MBR); element != nil { // TS 29.244, 8.2.8
		f := e.fields(element)
		qer.MaxUplinkKbps, qer.MaxDownlinkKbps = f.number(5), f.number(5)
	}
	if element := ies.find(ie.QFI); element != nil {
		qer.Qfi = uint32(e.number(element, 1) & session.MaxQFI)
	}
}

// removeQER applies a Remove QER (TS 29.244, 7.5.4.9), and takes the QER out of the PDRs that name it.
func (e *edit) removeQER(id uint32) {
	deleteRule(&e.session.Qers, id)
	for _, pdr := range e.session.Pdrs {
		pdr.QerIds = withoutID(pdr.QerIds, id)
	}
}
