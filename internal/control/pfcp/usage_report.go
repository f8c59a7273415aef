package pfcp

import (
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/session"
)

// newUsageReports returns a Usage Report IE for each report (TS 29.244, 7.5.5.2, 7.5.7.2 and 7.5.8.3). The IE has a
// different type in each message, which ieType gives. queryReference is the request's Query URR Reference, or nil.
// The reference is repeated in the reports that answer the query.
func newUsageReports(ieType uint16, reports []*session.UsageReport, queryReference *ie.IE) (elements []*ie.IE) {
	for _, report := range reports {
		children := []*ie.IE{
			ie.NewURRID(report.UrrId),
			ie.NewURSEQN(report.Number),
			ie.NewUsageReportTrigger(uint8(report.Triggers>>16), uint8(report.Triggers>>8), uint8(report.Triggers)),
			ie.NewStartTime(time.UnixMilli(report.From)),
			ie.NewEndTime(time.UnixMilli(report.Until)),
		}
		if len(report.Counters) == session.CountersPerAccount {
			children = append(children, newVolumeMeasurement(report.Counters, report.WithPackets))
		}
		if report.WithTime {
			// Both times are cut to whole seconds first, as in their own IEs, so that consecutive durations add up.
			seconds := report.Until/1000 - report.From/1000
			children = append(children, ie.NewDurationMeasurement(time.Duration(seconds)*time.Second))
		}
		if report.BeforePolicing != nil {
			children = append(children, newUsageInformation(*report.BeforePolicing))
		}
		if report.Triggers&session.Immediate != 0 {
			children = append(children, queryReference)
		}
		elements = append(elements, newGroupedIE(ieType, children...))
	}
	return elements
}

// newVolumeMeasurement returns the total, uplink and downlink bytes, and optionally packets (TS 29.244, 8.2.44).
func newVolumeMeasurement(counters []uint64, withPackets bool) *ie.IE {
	const allVolumes, allPacketCounts = 0x07, 0x38
	upBytes, downBytes := counters[session.UpBytes], counters[session.DownBytes]
	upPackets, downPackets := counters[session.UpPackets], counters[session.DownPackets]
	return ie.NewVolumeMeasurement(allVolumes|bitIf(withPackets, allPacketCounts),
		upBytes+downBytes, upBytes, downBytes, upPackets+downPackets, upPackets, downPackets)
}

// newUsageInformation says whether usage was measured before or after QoS enforcement (TS 29.244, 8.2.59).
func newUsageInformation(beforeEnforcement bool) *ie.IE {
	const uae, ube = 0x04, 0x08
	if beforeEnforcement {
		return ie.NewUint8IE(ie.UsageInformation, ube)
	}
	return ie.NewUint8IE(ie.UsageInformation, uae)
}
