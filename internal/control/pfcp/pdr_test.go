package pfcp

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/session"
)

const dnsFilter = "permit out udp from any 53 to assigned"

// routes returns prefixes as a PDR stores them.
func routes(prefixes ...string) (stored [][]byte) {
	for _, prefix := range prefixes {
		stored = append(stored, session.Route(netip.MustParsePrefix(prefix)))
	}
	return stored
}

func TestCreatePDR(t *testing.T) {
	ue4, ue6 := [][]byte{ip("100.64.0.1")}, [][]byte{ip("2001:db8:0:1f::1")}
	runRuleTests(t, (*session.Session).GetPdrs, []ruleTest[*session.PDR]{
		{
			name: "uplink",
			request: ies(ie.NewCreatePDR(
				ie.NewPDRID(1), ie.NewPrecedence(255), ie.NewFARID(70000), ie.NewOuterHeaderRemoval(0, 0),
				ie.NewQERID(2), ie.NewQERID(0), ie.NewQERID(2), ie.NewURRID(3),
				ie.NewPDI(fromAccess, localFTEID(7), ueIPv4("100.64.0.1"), ie.NewQFI(1), ie.NewQFI(63)),
			)),
			want: &session.PDR{
				Id: 1, Precedence: 255, FarId: 70000, QerIds: []uint32{2, 0}, UrrIds: []uint32{3},
				Source: access, Teid: 7, Ue: ue4, Qfis: 1<<1 | 1<<63,
			},
		},
		{
			name:    "dual-stack downlink",
			request: ies(createPDR(1, fromCore, ie.NewUEIPAddress(0x07, "100.64.0.1", "2001:db8:0:1f::1", 0, 0))),
			want:    &session.PDR{Id: 1, FarId: 1, Source: core, Ue: slices.Concat(ue4, ue6)},
		},
		{
			name:    "N6-LAN counts as the core",
			request: ies(createPDR(1, ie.NewSourceInterface(ie.SrcInterfaceSGiLANN6LAN))),
			want:    &session.PDR{Id: 1, FarId: 1, Source: core},
		},
		{
			name:    "from the SMF",
			request: ies(createPDR(1, ie.NewSourceInterface(ie.SrcInterfaceCPFunction), localFTEID(8))),
			want:    &session.PDR{Id: 1, FarId: 1, Source: cpFunction, Teid: 8},
		},
		{
			name:    "a tunnel from the core has no network instance",
			request: ies(createPDR(1, fromCore, localFTEID(9), ie.NewNetworkInstance("corp"))),
			want:    &session.PDR{Id: 1, FarId: 1, Source: core, Teid: 9},
		},
		{
			name:    "a network instance with a VLAN",
			request: ies(createPDR(1, fromCore, ie.NewNetworkInstance("Corp"))),
			want:    &session.PDR{Id: 1, FarId: 1, Source: core, Instance: 5},
		},
		{
			name:    "the DNN stands in for the network instance",
			request: ies(createPDR(1, fromCore), ie.NewAPNDNN("corp")),
			want:    &session.PDR{Id: 1, FarId: 1, Source: core, Instance: 5},
		},
		{
			name:    "an unlisted network instance is the default network",
			request: ies(createPDR(1, fromCore, ie.NewNetworkInstance("internet")), ie.NewAPNDNN("corp")),
			want:    &session.PDR{Id: 1, FarId: 1, Source: core},
		},
		{
			name:    "prefix delegation bits",
			request: ies(createPDR(1, fromCore, ie.NewUEIPAddress(0x09, "", "2001:db8:0:1f::1", 4, 0))),
			want:    &session.PDR{Id: 1, FarId: 1, Source: core, Ue: ue6, Routes: routes("2001:db8:0:10::/60")},
		},
		{
			name:    "a prefix length",
			request: ies(createPDR(1, fromCore, ie.NewUEIPAddress(0x41, "", "2001:db8:0:1f::1", 0, 56))),
			want:    &session.PDR{Id: 1, FarId: 1, Source: core, Ue: ue6, Routes: routes("2001:db8::/56")},
		},
		{
			name:    "framed routes",
			request: ies(createPDR(1, fromCore, ie.NewFramedIPv6Route("2001:db8:1::/48"), ie.NewFramedRoute("10.1.2.3/16 0.0.0.0 1"))),
			want:    &session.PDR{Id: 1, FarId: 1, Source: core, Routes: routes("10.1.0.0/16", "2001:db8:1::/48")},
		},
		{
			name:    "SDF filters",
			request: ies(createPDR(1, fromCore, ie.NewSDFFilter(dnsFilter, "\xb8\xfc", "", "", 4), ie.NewSDFFilter("", "", "", "", 5))),
			want: &session.PDR{Id: 1, FarId: 1, Source: core, Filters: []*session.Filter{
				{Description: dnsFilter, Tos: 0xb8fc, Id: new(uint32(4))}, {Id: new(uint32(5))},
			}},
		},
	})
}

func TestUpdateAndRemovePDR(t *testing.T) {
	uplink := ies(ie.NewCreatePDR(
		ie.NewPDRID(1), ie.NewFARID(1), ie.NewQERID(1), ie.NewURRID(1),
		ie.NewPDI(fromAccess, localFTEID(7), ueIPv4("100.64.0.1"), ie.NewQFI(1), ie.NewSDFFilter("", "", "", "", 5)),
	))
	// uplinkWith returns the PDR that uplink creates, after a change.
	uplinkWith := func(change func(*session.PDR)) *session.PDR {
		pdr := &session.PDR{
			Id: 1, FarId: 1, QerIds: []uint32{1}, UrrIds: []uint32{1},
			Source: access, Teid: 7, Ue: [][]byte{ip("100.64.0.1")}, Qfis: 1 << 1, Filters: []*session.Filter{{Id: new(uint32(5))}},
		}
		change(pdr)
		return pdr
	}
	update := func(children ...*ie.IE) []*ie.IE { return ies(ie.NewUpdatePDR(append(children, ie.NewPDRID(1))...)) }
	runRuleTests(t, (*session.Session).GetPdrs, []ruleTest[*session.PDR]{
		{
			"what is left out stays", uplink, update(ie.NewPrecedence(9), ie.NewFARID(2)),
			uplinkWith(func(pdr *session.PDR) { pdr.Precedence, pdr.FarId = 9, 2 }),
		},
		{
			"a list of IDs is replaced whole", uplink, update(ie.NewQERID(2), ie.NewQERID(3)),
			uplinkWith(func(pdr *session.PDR) { pdr.QerIds = []uint32{2, 3} }),
		},
		{
			"a PDI with an F-TEID replaces the old PDI", uplink, update(ie.NewPDI(fromAccess, localFTEID(8))),
			uplinkWith(func(pdr *session.PDR) { pdr.Teid, pdr.Ue, pdr.Qfis, pdr.Filters = 8, nil, 0, nil }),
		},
		{
			"a PDI with only filters keeps the rest", uplink, update(ie.NewPDI(fromAccess, ie.NewSDFFilter(dnsFilter, "", "", "", 0))),
			uplinkWith(func(pdr *session.PDR) { pdr.Filters = []*session.Filter{{Description: dnsFilter}} }),
		},
		{
			"a QFI replaces the old QFIs", uplink, update(ie.NewPDI(fromAccess, ie.NewQFI(2))),
			uplinkWith(func(pdr *session.PDR) { pdr.Qfis, pdr.Filters = 1<<2, nil }),
		},
		{
			"a PDI from the core without an F-TEID ends the tunnel", uplink, update(ie.NewPDI(fromCore, ueIPv4("100.64.0.1"))),
			uplinkWith(func(pdr *session.PDR) { pdr.Source, pdr.Teid, pdr.Qfis, pdr.Filters = core, 0, 0, nil }),
		},
		{"removal", uplink, ies(ie.NewRemovePDR(ie.NewPDRID(1))), nil},
	})
}

func TestPDRRejections(t *testing.T) {
	id, farID, pdi := ie.NewPDRID(1), ie.NewFARID(1), ie.NewPDI(fromCore)
	tooManyAddresses := append(slices.Repeat(ies(ueIPv4("100.64.0.1")), maxPrefixes+1), fromCore)
	runRejectionTests(t, nil, []rejectionTest{
		{"no PDR ID", ie.NewCreatePDR(farID, pdi), missing(ie.PDRID)},
		{"no PDI", ie.NewCreatePDR(id, farID), missing(ie.PDI)},
		{"no FAR ID", ie.NewCreatePDR(id, pdi), offending(ie.CauseConditionalIEMissing, ie.FARID)},
		{"a short precedence", ie.NewCreatePDR(id, farID, pdi, ie.New(ie.Precedence, []byte{1})), badLength(ie.Precedence)},
		{"predefined rules", ie.NewCreatePDR(id, pdi, ie.NewActivatePredefinedRules("gold")), failed("PDR 1")},
		{"no source interface", createPDR(1, localFTEID(7)), missing(ie.SourceInterface)},
		{"a 5G VN interface", createPDR(1, ie.NewSourceInterface(ie.SrcInterface5GVNInternal)), incorrect(ie.SourceInterface)},
		{"an application ID", createPDR(1, fromCore, ie.NewApplicationID("video")), failed("PDR 1")},
		{"a traffic endpoint", createPDR(1, fromCore, ie.NewTrafficEndpointID(1)), failed("PDR 1")},
		{"uplink without an F-TEID", createPDR(1, fromAccess), offending(ie.CauseConditionalIEMissing, ie.FTEID)},
		{"TEID 0", createPDR(1, fromAccess, localFTEID(0)), failed("PDR 1")},
		{"an F-TEID without a family", createPDR(1, fromAccess, ie.New(ie.FTEID, []byte{0, 0, 0, 0, 7})), incorrect(ie.FTEID)},
		{"an F-TEID without its address", createPDR(1, fromAccess, ie.New(ie.FTEID, []byte{1, 0, 0, 0, 7})), badLength(ie.FTEID)},
		{"CHOOSE of a family that the cluster lacks", createPDR(1, fromAccess, ie.NewFTEID(0x06, 0, nil, nil, 0)), failed("PDR 1")},
		{"a multicast UE address", createPDR(1, fromCore, ueIPv4("224.0.0.1")), failed("PDR 1")},
		{"a short UE address", createPDR(1, fromCore, ie.New(ie.UEIPAddress, []byte{2, 100})), badLength(ie.UEIPAddress)},
		{"too many addresses", createPDR(1, tooManyAddresses...), failed("PDR 1")},
		{"a route that is too short", createPDR(1, fromCore, ie.NewFramedRoute("10.0.0.0/7")), failed("PDR 1")},
		{"a route that is too long", createPDR(1, fromCore, ie.NewFramedIPv6Route("2001:db8::/65")), failed("PDR 1")},
		{"a route that is no prefix", createPDR(1, fromCore, ie.NewFramedRoute("office")), failed("PDR 1")},
		{"a filter by SPI", createPDR(1, fromCore, ie.NewSDFFilter("", "", "abcd", "", 0)), failed("PDR 1")},
		{"a filter by flow label", createPDR(1, fromCore, ie.NewSDFFilter("", "", "", "abc", 0)), failed("PDR 1")},
		{"a cut flow description", createPDR(1, fromCore, ie.New(ie.SDFFilter, []byte{1, 0, 0, 9, 'p'})), badLength(ie.SDFFilter)},
	})
}
