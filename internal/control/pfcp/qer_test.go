package pfcp

import (
	"testing"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/session"
)

func TestQERTranslation(t *testing.T) {
	const largeRate = 1 << 39 // uses the first of an MBR's five octets
	limited := ies(createQER(1, ie.NewMBR(100, largeRate), ie.NewQFI(5)))
	update := func(child *ie.IE) []*ie.IE { return ies(ie.NewUpdateQER(ie.NewQERID(1), child)) }
	runRuleTests(t, (*session.Session).GetQers, []ruleTest[*session.QER]{
		{"an MBR and a QFI", nil, limited, &session.QER{Id: 1, MaxUplinkKbps: 100, MaxDownlinkKbps: largeRate, Qfi: 5}},
		{"a GBR is ignored", nil, ies(createQER(1, ie.NewGBR(1, 2))), &session.QER{Id: 1}},
		{"a QFI's spare bits are ignored", nil, ies(createQER(1, ie.New(ie.QFI, []byte{0xc5}))), &session.QER{Id: 1, Qfi: 5}},
		{
			"closing the uplink keeps the rest", limited, update(ie.NewGateStatus(ie.GateStatusClosed, ie.GateStatusOpen)),
			&session.QER{Id: 1, MaxUplinkKbps: 100, MaxDownlinkKbps: largeRate, Qfi: 5, UplinkClosed: true},
		},
		{
			"closing the downlink", ies(createQER(1)), update(ie.NewGateStatus(ie.GateStatusOpen, ie.GateStatusClosed)),
			&session.QER{Id: 1, DownlinkClosed: true},
		},
		{
			"a reserved gate value closes", ies(createQER(1)), update(ie.New(ie.GateStatus, []byte{0x0a})),
			&session.QER{Id: 1, UplinkClosed: true, DownlinkClosed: true},
		},
		{"an MBR of 0 lifts the limit", limited, update(ie.NewMBR(0, 0)), &session.QER{Id: 1, Qfi: 5}},
		{"removal", limited, ies(ie.NewRemoveQER(ie.NewQERID(1))), nil},
	})
}

func TestQERRejections(t *testing.T) {
	runRejectionTests(t, nil, []rejectionTest{
		{"no QER ID", ie.NewCreateQER(openGates), missing(ie.QERID)},
		{"no Gate Status", ie.NewCreateQER(ie.NewQERID(1)), missing(ie.GateStatus)},
		{"a short MBR", createQER(1, ie.New(ie.MBR, make([]byte, 9))), badLength(ie.MBR)},
	})
}
