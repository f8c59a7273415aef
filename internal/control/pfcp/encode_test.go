package pfcp

import (
	"bytes"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/internal/session"
)

// These tests compare the package's encoding with go-pfcp's.

func TestResponsesHaveTheirMandatoryIEs(t *testing.T) {
	const seid, sequence = 77, 5
	cluster := newTestCluster()
	cluster.meta.CreatedAt = 1_700_000_000
	nodeID, stamp := ie.NewNodeID("198.19.0.1", "", ""), ie.NewRecoveryTimeStamp(time.Unix(1_700_000_000, 0))
	cause := ie.NewCause(ie.CauseRequestRejected)
	for requestType, response := range map[uint8]message.Message{
		message.MsgTypePFDManagementRequest:        message.NewPFDManagementResponse(sequence, cause, nil),
		message.MsgTypeAssociationSetupRequest:     message.NewAssociationSetupResponse(sequence, nodeID, cause, stamp),
		message.MsgTypeAssociationUpdateRequest:    message.NewAssociationUpdateResponse(sequence, nodeID, cause),
		message.MsgTypeAssociationReleaseRequest:   message.NewAssociationReleaseResponse(sequence, nodeID, cause),
		message.MsgTypeSessionSetDeletionRequest:   message.NewSessionSetDeletionResponse(sequence, nodeID, cause, nil),
		message.MsgTypeSessionEstablishmentRequest: message.NewSessionEstablishmentResponse(0, 0, seid, sequence, 0, nodeID, cause),
		message.MsgTypeSessionModificationRequest:  message.NewSessionModificationResponse(0, 0, seid, sequence, 0, cause),
		message.MsgTypeSessionDeletionRequest:      message.NewSessionDeletionResponse(0, 0, seid, sequence, 0, cause),
	} {
		want := make([]byte, response.MarshalLen())
		if err := response.MarshalTo(want); err != nil {
			t.Fatal(err)
		}
		r := &request{Header: &message.Header{Type: requestType, SequenceNumber: sequence}, smfSEID: seid}
		if got := cluster.response(r, ie.CauseRequestRejected); !bytes.Equal(got, want) {
			t.Errorf("%s:\ngot  %x\nwant %x", response.MessageTypeName(), got, want)
		}
	}
}

func TestUsageReportIEs(t *testing.T) {
	counters, queryReference := []uint64{1, 100, 2, 200}, ie.NewQueryURRReference(9)
	periodic := ie.NewUsageReportTrigger(0x01, 0, 0)
	for _, test := range []struct {
		name        string
		report      *session.UsageReport
		wantTrigger *ie.IE
		wantRest    []*ie.IE // the IEs after the start and end times
	}{
		{
			"volume", &session.UsageReport{Triggers: session.Periodic, Counters: counters},
			periodic, ies(ie.NewVolumeMeasurement(0x07, 300, 200, 100, 0, 0, 0)),
		},
		{
			"packets, before enforcement",
			&session.UsageReport{Triggers: session.Periodic, Counters: counters, WithPackets: true, BeforePolicing: new(true)},
			periodic, ies(ie.NewVolumeMeasurement(0x3f, 300, 200, 100, 3, 2, 1), ie.NewUsageInformation(0, 0, 0, 1)),
		},
		{
			"time, after enforcement", &session.UsageReport{Triggers: session.Termination, WithTime: true, BeforePolicing: new(false)},
			ie.NewUsageReportTrigger(0, 0x08, 0), ies(ie.NewDurationMeasurement(2*time.Second), ie.NewUsageInformation(0, 0, 1, 0)),
		},
		{"a query", &session.UsageReport{Triggers: session.Immediate}, ie.NewUsageReportTrigger(0x80, 0, 0), ies(queryReference)},
	} {
		// The measurement lasts 1.2 s, but its times in whole seconds are 2 s apart.
		report := test.report
		report.UrrId, report.Number, report.From, report.Until = 3, 4, 10_900, 12_100
		start, end := ie.NewStartTime(time.Unix(10, 0)), ie.NewEndTime(time.Unix(12, 0))
		want := ie.NewUsageReportWithinSessionModificationResponse(
			append(ies(ie.NewURRID(3), ie.NewURSEQN(4), test.wantTrigger, start, end), test.wantRest...)...)
		got := newUsageReports(want.Type, []*session.UsageReport{report}, queryReference)
		if !bytes.Equal(encodeIEs(got), encodeIEs(ies(want))) {
			t.Errorf("%s:\ngot  %x\nwant %x", test.name, encodeIEs(got), encodeIEs(ies(want)))
		}
	}
}
