package pfcp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
	"go.uber.org/goleak"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/internal/control/settings"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// The tests of this package need no cluster and no socket. They build IEs with go-pfcp, encode them,
// and apply them to a session as the server does.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// These are the times of a test's two requests, in milliseconds since 1970.
const establishedAt, modifiedAt = 1_000_000, 1_060_000

const (
	access     = session.Interface_INTERFACE_ACCESS
	core       = session.Interface_INTERFACE_CORE
	cpFunction = session.Interface_INTERFACE_CP_FUNCTION
)

// newTestCluster returns a cluster with one GTP-U address, which is IPv4, and the network instance "corp" on VLAN 5.
func newTestCluster() *clusterState {
	return &clusterState{
		Settings: &settings.Settings{
			GTPU:      []netip.Addr{netip.MustParseAddr("198.18.0.1")},
			Instances: map[string]uint16{"corp": 5},
			PFCP:      settings.PFCP{Address: netip.MustParseAddrPort("198.19.0.1:8805")},
		},
		meta:         &ribpb.Meta{},
		associations: &session.AssociationTable{},
	}
}

// ip returns an address as a session stores it.
func ip(text string) []byte { return netip.MustParseAddr(text).AsSlice() }

func ies(elements ...*ie.IE) []*ie.IE { return elements }

// decodeIEs returns the IEs as the server sees them, after go-pfcp has encoded them in a message.
func decodeIEs(t *testing.T, elements ...*ie.IE) ieList {
	t.Helper()
	datagram, err := message.NewGeneric(message.MsgTypeSessionModificationRequest, 1, 1, elements...).Marshal()
	if err != nil {
		t.Fatal(err)
	}
	header, err := message.ParseHeader(datagram)
	if err != nil {
		t.Fatal(err)
	}
	body, err := new(decoder).decode(header, len(datagram))
	if err != nil {
		t.Fatal(err)
	}
	return body
}

// establish returns a new session with the given rules, which must be acceptable.
func establish(t *testing.T, elements ...*ie.IE) *session.Session {
	t.Helper()
	e := newEdit(newTestCluster(), &session.Session{Pfcp: &session.PFCPState{}}, &session.Totals{}, establishedAt)
	if err := e.apply(decodeIEs(t, elements...)); err != nil {
		t.Fatalf("the session cannot be established: %v", err)
	}
	return e.session
}

// modify applies a later request to a session that has had no traffic.
func modify(t *testing.T, rules *session.Session, elements ...*ie.IE) (*edit, error) {
	t.Helper()
	e := newEdit(newTestCluster(), rules, &session.Totals{}, modifiedAt)
	return e, e.apply(decodeIEs(t, elements...))
}

// mustModify is modify for a request that must be accepted.
func mustModify(t *testing.T, rules *session.Session, elements ...*ie.IE) *edit {
	t.Helper()
	e, err := modify(t, rules, elements...)
	if err != nil {
		t.Fatalf("the request is rejected with %s: %v", verdictOf(err), err)
	}
	return e
}

// ruleTest is a request that must be accepted, and the rule with ID 1 that must result from it.
type ruleTest[R proto.Message] struct {
	name    string
	before  []*ie.IE // the rules that the session has already
	request []*ie.IE
	want    R
}

// runRuleTests runs each test on a session of its own. rulesOf picks the session's rules of the type under test.
func runRuleTests[R interface {
	proto.Message
	GetId() uint32
}](t *testing.T, rulesOf func(*session.Session) []R, tests []ruleTest[R]) {
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			e := mustModify(t, establish(t, test.before...), test.request...)
			if got := session.ByID(rulesOf(e.session), 1); !proto.Equal(got, test.want) {
				t.Errorf("got  %v\nwant %v", got, test.want)
			}
		})
	}
}

// rejectionTest is an IE for which a request must be rejected.
type rejectionTest struct {
	name    string
	element *ie.IE
	want    string // as verdictOf gives it
}

// runRejectionTests sends each test's IE to a session of its own, which has the rules in before.
func runRejectionTests(t *testing.T, before []*ie.IE, tests []rejectionTest) {
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			_, err := modify(t, establish(t, before...), test.element)
			if got := verdictOf(err); got != test.want {
				t.Errorf("got %s (%v), want %s", got, err, test.want)
			}
		})
	}
}

// verdictOf describes what an SMF would learn of an error: the Cause, and any Offending IE or Failed Rule ID.
func verdictOf(err error) string {
	why, ok := errors.AsType[*rejection](err)
	switch {
	case err == nil:
		return "accepted"
	case !ok:
		return "an error without a cause"
	case why.detail == nil:
		return withCause(why.cause)
	case why.detail.Type == ie.OffendingIE:
		return offending(why.cause, binary.BigEndian.Uint16(why.detail.Payload))
	}
	ruleType, _ := why.detail.RuleIDType() // a malformed IE gives a verdict that no test wants
	id, _ := why.detail.FailedRuleID()
	return fmt.Sprintf("%s, failed %s %d", withCause(why.cause), [...]string{"PDR", "FAR", "QER", "URR"}[ruleType], id)
}

// The functions below return the verdicts that tests want.

func withCause(cause uint8) string { return fmt.Sprintf("cause %d", cause) }

func offending(cause uint8, ieType uint16) string {
	return fmt.Sprintf("%s, offending IE %d", withCause(cause), ieType)
}

func missing(ieType uint16) string   { return offending(ie.CauseMandatoryIEMissing, ieType) }
func incorrect(ieType uint16) string { return offending(ie.CauseMandatoryIEIncorrect, ieType) }
func badLength(ieType uint16) string { return offending(ie.CauseInvalidLength, ieType) }

// failed takes a rule such as "PDR 1".
func failed(rule string) string {
	return withCause(ie.CauseRuleCreationModificationFailure) + ", failed " + rule
}

// The IEs below are the parts of an ordinary session.

var (
	fromAccess = ie.NewSourceInterface(ie.SrcInterfaceAccess)
	fromCore   = ie.NewSourceInterface(ie.SrcInterfaceCore)
	toAccess   = ie.NewDestinationInterface(ie.DstInterfaceAccess)
	toCore     = ie.NewDestinationInterface(ie.DstInterfaceCore)
	forward    = ie.NewApplyAction(0x02)
	openGates  = ie.NewGateStatus(ie.GateStatusOpen, ie.GateStatusOpen)
)

// localFTEID returns an F-TEID that the SMF has allocated.
func localFTEID(teid uint32) *ie.IE { return ie.NewFTEID(0x01, teid, ip("198.18.0.1"), nil, 0) }

func ueIPv4(address string) *ie.IE { return ie.NewUEIPAddress(0x02, address, "", 0, 0) }

// gtpuTunnel returns an Outer Header Creation for GTP-U over IPv4.
func gtpuTunnel(teid uint32, peer string) *ie.IE {
	return ie.NewOuterHeaderCreation(0x0100, teid, peer, "", 0, 0, 0)
}

// createPDR returns a Create PDR that names FAR 1, and has pdi as the children of its PDI.
func createPDR(id uint16, pdi ...*ie.IE) *ie.IE {
	return ie.NewCreatePDR(ie.NewPDRID(id), ie.NewFARID(1), ie.NewPDI(pdi...))
}

// createFAR returns a Create FAR that forwards, with the given Forwarding Parameters.
func createFAR(id uint32, parameters ...*ie.IE) *ie.IE {
	return ie.NewCreateFAR(ie.NewFARID(id), forward, ie.NewForwardingParameters(parameters...))
}

// createQER returns a Create QER with open gates.
func createQER(id uint32, more ...*ie.IE) *ie.IE {
	return ie.NewCreateQER(append(ies(ie.NewQERID(id), openGates), more...)...)
}

// createURR returns a Create URR that measures volume, and has no reporting trigger.
func createURR(id uint32, more ...*ie.IE) *ie.IE {
	return ie.NewCreateURR(append(ies(ie.NewURRID(id), ie.NewMeasurementMethod(0, 1, 0), ie.NewReportingTriggers(0, 0)), more...)...)
}
