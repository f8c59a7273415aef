package pfcp

import (
	"fmt"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/internal/session"
)

// This file tests what holds for every type of rule. Each type has a test file of its own too.

// oneOfEach creates a PDR, a FAR, a QER and a URR, each with ID 1.
var oneOfEach = ies(createPDR(1, fromCore), createFAR(1, toCore), createQER(1), createURR(1))

func TestRulesMustBeNewToCreateAndKnownToChange(t *testing.T) {
	runRejectionTests(t, oneOfEach, []rejectionTest{
		{"Create PDR", createPDR(1, fromCore), failed("PDR 1")},
		{"Create FAR", createFAR(1, toCore), failed("FAR 1")},
		{"Create QER", createQER(1), failed("QER 1")},
		{"Create URR", createURR(1), failed("URR 1")},
		{"Update PDR", ie.NewUpdatePDR(ie.NewPDRID(2)), failed("PDR 2")},
		{"Update FAR", ie.NewUpdateFAR(ie.NewFARID(2)), failed("FAR 2")},
		{"Update QER", ie.NewUpdateQER(ie.NewQERID(2)), failed("QER 2")},
		{"Update URR", ie.NewUpdateURR(ie.NewURRID(2)), failed("URR 2")},
		{"Remove PDR", ie.NewRemovePDR(ie.NewPDRID(2)), failed("PDR 2")},
		{"Remove FAR", ie.NewRemoveFAR(ie.NewFARID(2)), failed("FAR 2")},
		{"Remove QER", ie.NewRemoveQER(ie.NewQERID(2)), failed("QER 2")},
		{"Remove URR", ie.NewRemoveURR(ie.NewURRID(2)), failed("URR 2")},
		{"a short ID", ie.NewRemoveFAR(ie.New(ie.FARID, []byte{0, 1})), badLength(ie.FARID)},
	})
}

func TestSeveralIEsInOneRequest(t *testing.T) {
	removeQER := ie.NewRemoveQER(ie.NewQERID(1))
	for _, test := range []struct {
		name    string
		request []*ie.IE
		want    string
	}{
		{"removal comes before creation", ies(createQER(1), removeQER), "accepted"},
		{"removal comes before update", ies(ie.NewUpdateQER(ie.NewQERID(1)), removeQER), failed("QER 1")},
		{"creation comes before update", ies(ie.NewUpdateQER(ie.NewQERID(2)), createQER(2)), "accepted"},
		{"an exact copy of a Create IE", ies(createQER(2), createQER(2)), "accepted"},
		{"an exact copy of a Remove IE", ies(removeQER, removeQER), "accepted"},
		{"two different rules with one ID", ies(createQER(2), createQER(2, ie.NewQFI(1))), failed("QER 2")},
		{"the first fault is reported", ies(createPDR(2, localFTEID(0)), createQER(1)), missing(ie.SourceInterface)},
	} {
		_, err := modify(t, establish(t, oneOfEach...), test.request...)
		if got := verdictOf(err); got != test.want {
			t.Errorf("%s: got %s (%v), want %s", test.name, got, err, test.want)
		}
	}
}

func TestLimitsOnRules(t *testing.T) {
	for _, test := range []struct {
		ruleType string
		limit    uint32
		create   func(id uint32) *ie.IE
	}{
		{"PDR", 64, func(id uint32) *ie.IE { return createPDR(uint16(id), fromCore) }},
		{"FAR", 64, func(id uint32) *ie.IE { return createFAR(id, toCore) }},
		{"QER", 64, func(id uint32) *ie.IE { return createQER(id) }},
		{"URR", 30, func(id uint32) *ie.IE { return createURR(id) }},
	} {
		var full []*ie.IE
		for id := range test.limit {
			full = append(full, test.create(id))
		}
		oneMore := fmt.Sprintf("%s %d", test.ruleType, test.limit)
		runRejectionTests(t, full, []rejectionTest{{oneMore, test.create(test.limit), failed(oneMore)}})
	}
}

func TestRemovedRulesLeaveTheirPDRs(t *testing.T) {
	before := ies(
		ie.NewCreatePDR(
			ie.NewPDRID(1),
			ie.NewFARID(1),
			ie.NewPDI(fromCore),
			ie.NewQERID(1),
			ie.NewQERID(2),
			ie.NewURRID(1),
			ie.NewURRID(2),
		),
		createQER(1),
		createQER(2),
		createURR(1),
		createURR(2),
	)
	runRuleTests(t, (*session.Session).GetPdrs, []ruleTest[*session.PDR]{{
		"QER 1 and URR 2", before, ies(ie.NewRemoveQER(ie.NewQERID(1)), ie.NewRemoveURR(ie.NewURRID(2))),
		&session.PDR{Id: 1, FarId: 1, Source: core, QerIds: []uint32{2}, UrrIds: []uint32{1}},
	}})
}

func TestBARsAreIgnored(t *testing.T) {
	got := mustModify(t, establish(t, oneOfEach...),
		ie.NewCreateBAR(ie.NewBARID(1), ie.NewSuggestedBufferingPacketsCount(5)),
		ie.NewUpdateBARWithinSessionModificationRequest(ie.NewBARID(2)),
		ie.NewRemoveBAR(ie.NewBARID(3)),
	).session
	if want := establish(t, oneOfEach...); !proto.Equal(got, want) {
		t.Errorf("got  %v\nwant %v", got, want)
	}
}

func TestASessionKeepsItsIMSIAndFirstNetworkInstance(t *testing.T) {
	const imsi = "001010000000001"
	rules := establish(
		t,
		ie.NewUserID(0x01, imsi, "", "", ""),
		ie.NewAPNDNN("internet"),
		createPDR(1, fromCore, ie.NewNetworkInstance("corp")),
	)
	mustModify(t, rules, ie.NewAPNDNN("ims"), createPDR(2, fromCore, ie.NewNetworkInstance("ims")))
	if rules.Imsi != imsi || rules.Pfcp.Instance != "corp" {
		t.Errorf("the IMSI is %q, and the network instance %q", rules.Imsi, rules.Pfcp.Instance)
	}
}
