package pfcp

import (
	"errors"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// FuzzEdit applies two requests to a new session, as far as they go without a cluster. That is far faster than the
// cluster tests' FuzzPFCP. A request must either be rejected with a cause, or leave a session that survives
// storing, and so compiles alike on every node.
func FuzzEdit(f *testing.F) {
	filter := ie.NewSDFFilter("permit out udp from 10.0.0.0/8 53 to assigned", "", "", "", 1)
	f.Add(encodeIEs([]*ie.IE{
		ie.NewCreatePDR(ie.NewPDRID(1), ie.NewFARID(1), ie.NewQERID(1), ie.NewURRID(1), ie.NewPDI(
			fromCore,
			ie.NewUEIPAddress(0x0f, "100.64.0.1", "2001:db8::1", 4, 0),
			ie.NewFramedRoute("10.1.0.0/16"),
			ie.NewNetworkInstance("corp"),
		)),
		ie.NewCreatePDR(
			ie.NewPDRID(2),
			ie.NewFARID(2),
			ie.NewQERID(1),
			ie.NewPDI(fromAccess, ie.NewFTEID(1, 7, []byte{1, 2, 3, 4}, nil, 0), ie.NewQFI(1), filter),
		),
		ie.NewCreateFAR(ie.NewFARID(1), ie.NewApplyAction(2), ie.NewForwardingParameters(
			ie.NewDestinationInterface(0), ie.NewOuterHeaderCreation(0x100, 9, "192.0.2.1", "", 0, 0, 0))),
		ie.NewCreateFAR(ie.NewFARID(2), ie.NewApplyAction(2)),
		ie.NewCreateQER(ie.NewQERID(1), ie.NewGateStatus(0, 0), ie.NewMBR(1, 2), ie.NewQFI(1)),
		ie.NewCreateURR(
			ie.NewURRID(1),
			ie.NewMeasurementMethod(0, 1, 1),
			ie.NewReportingTriggers(0x17, 0x83),
			ie.NewVolumeQuota(7, 1, 2, 3),
			ie.NewVolumeThreshold(1, 5, 0, 0),
			ie.NewMeasurementPeriod(time.Second),
			ie.NewTimeQuota(time.Second),
		),
	}), encodeIEs([]*ie.IE{
		ie.NewUpdateFAR(ie.NewFARID(1), ie.NewUpdateForwardingParameters(ie.NewOuterHeaderCreation(0x100, 8, "192.0.2.2", "", 0, 0, 0))),
		ie.NewCreateQER(ie.NewQERID(2), ie.NewGateStatus(0, 1), ie.NewMBR(3, 1)), ie.NewPFCPSMReqFlags(7),
		ie.NewUpdatePDR(ie.NewPDRID(2), ie.NewQERID(1), ie.NewQERID(2), ie.NewPDI(fromAccess, filter)),
		ie.NewUpdateURR(ie.NewURRID(1), ie.NewTimeThreshold(time.Second)),
	}))
	cluster := newTestCluster()
	hasher := keyhash.New(nil)
	f.Fuzz(func(t *testing.T, first, second []byte) {
		rules, totals := &session.Session{Pfcp: &session.PFCPState{}}, &session.Totals{}
		for _, payload := range [][]byte{first, second} {
			header := message.NewHeaderNodeRelated(pfcpVersion, 0, 0, payload)
			e := newEdit(cluster, rules, totals, 1)
			body, err := new(decoder).decode(header, header.MarshalLen())
			if err == nil {
				err = e.apply(body)
			}
			if err != nil {
				if why, ok := errors.AsType[*rejection](err); !ok || why.cause < ie.CauseRequestRejected {
					t.Fatalf("%v has no cause", err)
				}
				return
			}
			matches, err := rules.Compile(&hasher)
			if err != nil {
				return
			}
			// After some traffic and time, making the usage reports that are due must leave none due.
			for i := range totals {
				totals[i] += 10
			}
			reports, _ := rules.Review(totals, 5000, session.AnyTrigger)
			newUsageReports(ie.UsageReportWithinSessionReportRequest, append(reports, e.reports...), nil)
			if alarm := rules.Alarm(totals); alarm.At <= 5000 || alarm.Activity <= totals.Activity() {
				t.Fatalf("the alarm %+v is due again at once in %v", alarm, rules)
			}
			apiconv.ShowRules(rules, &api.Control{}, totals)

			stored, err := proto.Marshal(rules)
			if err != nil {
				t.Fatalf("the session cannot be stored: %v", err)
			}
			rules = &session.Session{}
			if err := proto.Unmarshal(stored, rules); err != nil {
				t.Fatalf("the stored session cannot be read: %v", err)
			}
			if again, err := rules.Compile(&hasher); err != nil || len(again) != len(matches) || apiconv.ToAPI(rules).Pfcp == nil {
				t.Fatalf("%d keys became %d: %v", len(matches), len(again), err)
			}
		}
	})
}
