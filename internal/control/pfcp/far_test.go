package pfcp

import (
	"slices"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/internal/control/pfcp/pfcppb"
	"github.com/bricks/bricks/internal/session"
)

var (
	bufferAndNotify = ie.NewApplyAction(0x0c)
	// ipv6Tunnel is out of reach, because the test cluster has no IPv6 GTP-U address.
	ipv6Tunnel = ie.NewOuterHeaderCreation(0x0200, 9, "", "2001:db8::9", 0, 0, 0)
)

// updateForwarding returns an Update FAR with the given Update Forwarding Parameters.
func updateForwarding(id uint32, parameters ...*ie.IE) *ie.IE {
	return ie.NewUpdateFAR(ie.NewFARID(id), ie.NewUpdateForwardingParameters(parameters...))
}

// farWithAction returns a Create FAR that has only an Apply Action.
func farWithAction(octets ...uint8) *ie.IE {
	return ie.NewCreateFAR(ie.NewFARID(1), ie.NewApplyAction(octets...))
}

func TestFARTranslation(t *testing.T) {
	gNB := ip("192.0.2.1")
	downlink := ies(createFAR(1, toAccess, gtpuTunnel(9, "192.0.2.1")))
	toCorp := ies(createFAR(1, toCore, ie.NewNetworkInstance("corp")))
	runRuleTests(t, (*session.Session).GetFars, []ruleTest[*session.FAR]{
		{"DROP", nil, ies(farWithAction(0x01)), &session.FAR{Id: 1, Action: session.FAR_ACTION_DROP}},
		{"FORW in two octets", nil, ies(farWithAction(0x02, 0)), &session.FAR{Id: 1, Action: session.FAR_ACTION_FORWARD}},
		{"BUFF", nil, ies(farWithAction(0x04)), &session.FAR{Id: 1, Action: session.FAR_ACTION_BUFFER}},
		{"BUFF with NOCP", nil, ies(farWithAction(0x0c)), &session.FAR{Id: 1, Action: session.FAR_ACTION_NOTIFY}},
		{"NOCP alone", nil, ies(farWithAction(0x08)), &session.FAR{Id: 1, Action: session.FAR_ACTION_NOTIFY}},
		{"into a tunnel", nil, downlink, &session.FAR{Id: 1, Destination: access, Peer: gNB, Teid: 9}},
		{"into a network instance", nil, toCorp, &session.FAR{Id: 1, Destination: core, Instance: 5}},
		{
			"into the session's network instance", ies(ie.NewAPNDNN("corp")), ies(createFAR(1, toCore)),
			&session.FAR{Id: 1, Destination: core, Instance: 5},
		},
		{
			"an N9 tunnel has no network instance",
			nil,
			ies(createFAR(1, toCore, ie.NewNetworkInstance("corp"), gtpuTunnel(9, "192.0.2.1"))),
			&session.FAR{Id: 1, Destination: core, Peer: gNB, Teid: 9},
		},
		{
			"the reachable one of two addresses", nil,
			ies(createFAR(1, toAccess, ie.NewOuterHeaderCreation(0x0300, 9, "192.0.2.1", "2001:db8::9", 0, 0, 0))),
			&session.FAR{Id: 1, Destination: access, Peer: gNB, Teid: 9},
		},
		{
			"an unreachable SMF is accepted", nil, ies(createFAR(1, ie.NewDestinationInterface(ie.DstInterfaceCPFunction), ipv6Tunnel)),
			&session.FAR{Id: 1, Destination: cpFunction, Teid: 9},
		},
		{
			"an unspecified address is no tunnel yet", nil, ies(createFAR(1, toAccess, gtpuTunnel(9, "0.0.0.0"))),
			&session.FAR{Id: 1, Destination: access, Teid: 9},
		},
		{
			"TEID 0 takes the tunnel away",
			downlink,
			ies(updateForwarding(1, gtpuTunnel(0, "192.0.2.1"))),
			&session.FAR{Id: 1, Destination: access},
		},
		{
			"a handover", downlink, ies(updateForwarding(1, gtpuTunnel(10, "192.0.2.2"))),
			&session.FAR{Id: 1, Destination: access, Peer: ip("192.0.2.2"), Teid: 10},
		},
		{
			"going idle keeps the tunnel", downlink, ies(ie.NewUpdateFAR(ie.NewFARID(1), bufferAndNotify, ie.NewBARID(1))),
			&session.FAR{Id: 1, Destination: access, Peer: gNB, Teid: 9, Action: session.FAR_ACTION_NOTIFY},
		},
		{
			"a new network instance",
			toCorp,
			ies(updateForwarding(1, ie.NewNetworkInstance("internet"))),
			&session.FAR{Id: 1, Destination: core},
		},
		{"removal", downlink, ies(ie.NewRemoveFAR(ie.NewFARID(1))), nil},
	})
}

func TestFARRejections(t *testing.T) {
	udpHeader := ie.NewOuterHeaderCreation(0x0400, 0, "192.0.2.1", "", 53, 0, 0)
	cutHeader := ie.New(ie.OuterHeaderCreation, []byte{1, 0, 0, 0, 0, 9, 192})
	runRejectionTests(t, nil, []rejectionTest{
		{"no FAR ID", ie.NewCreateFAR(forward), missing(ie.FARID)},
		{"no Apply Action", ie.NewCreateFAR(ie.NewFARID(1)), missing(ie.ApplyAction)},
		{"no action bit", farWithAction(0), incorrect(ie.ApplyAction)},
		{"DROP with FORW", farWithAction(0x03), incorrect(ie.ApplyAction)},
		{"FORW with NOCP", farWithAction(0x0a), incorrect(ie.ApplyAction)},
		{"duplication", farWithAction(0x12), failed("FAR 1")},
		{"no destination", createFAR(1, gtpuTunnel(9, "192.0.2.1")), missing(ie.DestinationInterface)},
		{"the LI function", createFAR(1, ie.NewDestinationInterface(ie.DstInterfaceLIFunction)), incorrect(ie.DestinationInterface)},
		{"redirection", createFAR(1, toCore, ie.NewRedirectInformation(ie.RedirectAddrURL, "http://example.com")), failed("FAR 1")},
		{"header enrichment", createFAR(1, toCore, ie.NewHeaderEnrichment(ie.HeaderTypeHTTP, "name", "value")), failed("FAR 1")},
		{"a forwarding policy", createFAR(70000, toCore, ie.NewForwardingPolicy("gold")), failed("FAR 70000")},
		{"an outer header without GTP-U", createFAR(1, toAccess, udpHeader), failed("FAR 1")},
		{"a cut outer header", createFAR(1, toAccess, cutHeader), badLength(ie.OuterHeaderCreation)},
		{"a peer of a family that the cluster lacks", createFAR(1, toAccess, ipv6Tunnel), failed("FAR 1")},
		{"a multicast peer", createFAR(1, toAccess, gtpuTunnel(9, "224.0.0.1")), failed("FAR 1")},
	})
}

func TestEndMarkers(t *testing.T) {
	oldTunnel, newTunnel, sndem := gtpuTunnel(9, "192.0.2.1"), gtpuTunnel(10, "192.0.2.2"), ie.NewPFCPSMReqFlags(0x02)
	// FARs 1 and 2 share a tunnel, and FAR 3 has none yet. FAR 1's packets have the QFI of their PDR's last QER that has one.
	before := ies(
		ie.NewCreatePDR(ie.NewPDRID(1), ie.NewFARID(1), ie.NewQERID(1), ie.NewQERID(2), ie.NewQERID(3), ie.NewPDI(fromCore)),
		createQER(1, ie.NewQFI(1)), createQER(2, ie.NewQFI(2)), createQER(3),
		createFAR(1, toAccess, oldTunnel), createFAR(2, toAccess, oldTunnel), createFAR(3, toAccess),
	)
	oneMarker := []*pfcppb.Tunnel{{Peer: ip("192.0.2.1"), Teid: 9, Qfi: 2}}
	for _, test := range []struct {
		name    string
		request []*ie.IE
		want    []*pfcppb.Tunnel
	}{
		{"SNDEM in the FAR", ies(updateForwarding(1, newTunnel, sndem)), oneMarker},
		{"SNDEM in the request", ies(updateForwarding(1, newTunnel), sndem), oneMarker},
		{"two FARs leave one tunnel", ies(updateForwarding(1, newTunnel, sndem), updateForwarding(2, newTunnel, sndem)), oneMarker},
		{"no SNDEM", ies(updateForwarding(1, newTunnel)), nil},
		{"the tunnel stays", ies(updateForwarding(1, oldTunnel, sndem)), nil},
		{"there was no tunnel", ies(updateForwarding(3, newTunnel, sndem)), nil},
	} {
		got := mustModify(t, establish(t, before...), test.request...).endMarkers
		if !slices.EqualFunc(got, test.want, func(a, b *pfcppb.Tunnel) bool { return proto.Equal(a, b) }) {
			t.Errorf("%s: the End Markers are %v, want %v", test.name, got, test.want)
		}
	}
}

// Each idle period gets one Downlink Data Report.
func TestIdlePeriodsAndDiscards(t *testing.T) {
	rules := establish(t, createFAR(1, toAccess))
	goIdle := ie.NewUpdateFAR(ie.NewFARID(1), bufferAndNotify)
	for _, step := range []struct {
		name                         string
		element                      *ie.IE
		wantIdlePeriod, wantDiscards uint32
	}{
		{"the UE goes idle", goIdle, 1, 0},
		{"the SMF repeats that", goIdle, 1, 0},
		{"DROBU", ie.NewPFCPSMReqFlags(0x01), 2, 1},
		{"the UE is back", ie.NewUpdateFAR(ie.NewFARID(1), forward), 2, 1},
		{"the UE goes idle again", goIdle, 3, 1},
	} {
		mustModify(t, rules, step.element)
		if got := rules.Pfcp; got.IdlePeriod != step.wantIdlePeriod || got.Discards != step.wantDiscards {
			t.Errorf("%s: got %v, want idle period %d and %d discards", step.name, got, step.wantIdlePeriod, step.wantDiscards)
		}
	}
}
