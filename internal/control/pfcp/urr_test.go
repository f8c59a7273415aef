package pfcp

import (
	"slices"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/internal/session"
)

// updateURR returns an Update URR for URR 1.
func updateURR(children ...*ie.IE) *ie.IE {
	return ie.NewUpdateURR(append(children, ie.NewURRID(1))...)
}

func TestURRTranslation(t *testing.T) {
	const firstAccount, minute = 2, 60_000
	// urr adds to fields what every URR has that createURR made when the session was established.
	urr := func(fields *session.URR) *session.URR {
		fields.Id, fields.Account, fields.MeasuresVolume, fields.ReportedAt = 1, firstAccount, true, establishedAt
		return fields
	}
	bytes := func(n uint64) *uint64 { return &n }
	basic, periodic := ies(createURR(1)), ies(createURR(1, ie.NewMeasurementPeriod(5*time.Minute)))
	runRuleTests(t, (*session.Session).GetUrrs, []ruleTest[*session.URR]{
		{
			"a new URR measures from now", nil,
			ies(ie.NewCreateURR(ie.NewURRID(1), ie.NewMeasurementMethod(0, 0, 1), ie.NewReportingTriggers(0x01, 0))),
			&session.URR{Id: 1, Account: firstAccount, MeasuresTime: true, Triggers: session.Periodic, ReportedAt: modifiedAt},
		},
		{"MBQE", basic, ies(updateURR(ie.NewMeasurementInformation(0x01))), urr(&session.URR{BeforePolicing: true})},
		{"INAM", basic, ies(updateURR(ie.NewMeasurementInformation(0x02))), urr(&session.URR{Paused: true})},
		{"MNOP", basic, ies(updateURR(ie.NewMeasurementInformation(0x10))), urr(&session.URR{MeasuresPackets: true})},
		{
			"only supported triggers are kept", basic, ies(updateURR(ie.NewReportingTriggers(0xff, 0xff, 0xff))),
			urr(&session.URR{
				Triggers: session.Periodic | session.VolumeThreshold | session.TimeThreshold | session.StartOfTraffic | session.AnyQuota,
			}),
		},
		{"QUVTI", basic, ies(updateURR(ie.NewReportingTriggers(0, 0x80))), urr(&session.URR{Triggers: session.QuotaValidity})},
		{
			"triggers in one octet", basic, ies(updateURR(ie.New(ie.ReportingTriggers, []byte{0x02}))),
			urr(&session.URR{Triggers: session.VolumeThreshold}),
		},
		{
			"a volume threshold without its zeros", basic, ies(updateURR(ie.NewVolumeThreshold(0x07, 0, 20, 30))),
			urr(&session.URR{Threshold: &session.Volume{Uplink: bytes(20), Downlink: bytes(30)}}),
		},
		{
			"a volume threshold of 0 is none", ies(createURR(1, ie.NewVolumeThreshold(0x01, 10, 0, 0))),
			ies(updateURR(ie.NewVolumeThreshold(0x01, 0, 0, 0))), urr(&session.URR{}),
		},
		{
			"a time threshold runs from the last report", basic, ies(updateURR(ie.NewTimeThreshold(2 * time.Minute))),
			urr(&session.URR{TimeThreshold: 2 * minute, TimeThresholdEnds: establishedAt + 2*minute}),
		},
		{
			"a repeated period runs on", periodic, ies(updateURR(ie.NewMeasurementPeriod(5 * time.Minute))),
			urr(&session.URR{Period: 5 * minute, PeriodEnds: establishedAt + 5*minute}),
		},
		{
			"a new period starts now", periodic, ies(updateURR(ie.NewMeasurementPeriod(time.Minute))),
			urr(&session.URR{Period: minute, PeriodEnds: modifiedAt + minute}),
		},
		{"a period of 0 is none", periodic, ies(updateURR(ie.NewMeasurementPeriod(0))), urr(&session.URR{})},
		{
			"a volume quota of 0 is exhausted", basic, ies(updateURR(ie.NewVolumeQuota(0x01, 0, 0, 0))),
			urr(&session.URR{Quota: &session.Volume{Total: bytes(0)}, Exhausted: true}),
		},
		{"a time quota of 0 is exhausted", basic, ies(updateURR(ie.NewTimeQuota(0))), urr(&session.URR{Exhausted: true})},
		{
			"a grant lets traffic through, and starts the stored times again",
			ies(createURR(1, ie.NewVolumeQuota(0x01, 0, 0, 0), ie.NewTimeQuota(2*time.Minute), ie.NewQuotaValidityTime(3*time.Minute))),
			ies(updateURR(ie.NewVolumeQuota(0x01, 500, 0, 0))),
			urr(&session.URR{
				Quota:     &session.Volume{Total: bytes(500)},
				TimeQuota: 2 * minute, TimeQuotaEnds: modifiedAt + 2*minute,
				QuotaValidity: 3 * minute, QuotaValidUntil: modifiedAt + 3*minute,
			}),
		},
		{
			"a validity time alone is no grant",
			ies(createURR(1, ie.NewTimeQuota(0))),
			ies(updateURR(ie.NewQuotaValidityTime(time.Minute))),
			urr(&session.URR{Exhausted: true, QuotaValidity: minute, QuotaValidUntil: modifiedAt + minute}),
		},
		{"removal", basic, ies(ie.NewRemoveURR(ie.NewURRID(1))), nil},
	})
}

func TestURRRejections(t *testing.T) {
	id, method, triggers := ie.NewURRID(1), ie.NewMeasurementMethod(0, 1, 0), ie.NewReportingTriggers(0, 0)
	runRejectionTests(t, nil, []rejectionTest{
		{"no URR ID", ie.NewCreateURR(method, triggers), missing(ie.URRID)},
		{"no Measurement Method", ie.NewCreateURR(id, triggers), missing(ie.MeasurementMethod)},
		{"no Reporting Triggers", ie.NewCreateURR(id, method), missing(ie.ReportingTriggers)},
		{"a quota without its volume", createURR(1, ie.New(ie.VolumeQuota, []byte{0x01})), badLength(ie.VolumeQuota)},
		{"a short time threshold", createURR(1, ie.New(ie.TimeThreshold, []byte{1})), badLength(ie.TimeThreshold)},
		{"a query without a URR ID", ie.NewQueryURR(ie.NewQERID(1)), missing(ie.URRID)},
		{"a query for an unknown URR", ie.NewQueryURR(id), failed("URR 1")},
	})
}

// usageOfTwoURRs is a session's counters: packets and bytes downlink, then uplink, for URRs 1 and 2.
var usageOfTwoURRs = map[uint32][]uint64{1: {1, 100, 2, 200}, 2: {3, 300, 4, 400}}

// modifyAfterTraffic applies a request to a session whose two URRs have counted usageOfTwoURRs.
func modifyAfterTraffic(t *testing.T, request ...*ie.IE) *edit {
	t.Helper()
	rules, totals := establish(t, createURR(1), createURR(2)), &session.Totals{}
	for _, urr := range rules.Urrs {
		copy(totals.Account(urr.Account), usageOfTwoURRs[urr.Id])
	}
	e := newEdit(newTestCluster(), rules, totals, modifiedAt)
	if err := e.apply(decodeIEs(t, request...)); err != nil {
		t.Fatal(err)
	}
	return e
}

func TestQueriesAndRemovalsReportUsage(t *testing.T) {
	type reports = []*session.UsageReport
	report := func(id, trigger uint32) *session.UsageReport {
		return &session.UsageReport{UrrId: id, Triggers: trigger, From: establishedAt, Until: modifiedAt, Counters: usageOfTwoURRs[id]}
	}
	queryAll, removeFirst := ie.NewPFCPSMReqFlags(0x04), ie.NewRemoveURR(ie.NewURRID(1))
	for _, test := range []struct {
		name           string
		request        []*ie.IE
		wantNeedsUsage bool
		want           reports
	}{
		{"Query URR", ies(ie.NewQueryURR(ie.NewURRID(2))), true, reports{report(2, session.Immediate)}},
		{"QAURR", ies(queryAll), true, reports{report(1, session.Immediate), report(2, session.Immediate)}},
		{"Remove URR", ies(removeFirst), true, reports{report(1, session.Termination)}},
		{"QAURR with Remove URR", ies(queryAll, removeFirst), true, reports{report(2, session.Immediate), report(1, session.Termination)}},
		{"Create URR", ies(createURR(3)), true, nil},
		{"Update URR", ies(updateURR()), true, nil},
		{"other rules and flags", ies(createQER(1), ie.NewPFCPSMReqFlags(0x03)), false, nil},
	} {
		if got := needsCurrentUsage(decodeIEs(t, test.request...)); got != test.wantNeedsUsage {
			t.Errorf("%s: needsCurrentUsage is %v", test.name, got)
		}
		got := modifyAfterTraffic(t, test.request...).reports
		if !slices.EqualFunc(got, test.want, func(a, b *session.UsageReport) bool { return proto.Equal(a, b) }) {
			t.Errorf("%s: the reports are %v, want %v", test.name, got, test.want)
		}
	}
}

func TestNewVolumesAreMeasuredFromTheLastReport(t *testing.T) {
	grant := updateURR(ie.NewVolumeThreshold(0x01, 400, 0, 0), ie.NewVolumeQuota(0x01, 500, 0, 0))
	for _, test := range []struct {
		name    string
		request []*ie.IE
		want    []uint64
	}{
		{"without a report", ies(grant), nil},
		{"with a query in the same request", ies(grant, ie.NewQueryURR(ie.NewURRID(1))), usageOfTwoURRs[1]},
	} {
		urr := modifyAfterTraffic(t, test.request...).session.Urrs[0]
		if !slices.Equal(urr.ThresholdFrom, test.want) || !slices.Equal(urr.QuotaFrom, test.want) {
			t.Errorf("%s: the threshold starts at %v and the quota at %v, want %v", test.name, urr.ThresholdFrom, urr.QuotaFrom, test.want)
		}
	}
}
