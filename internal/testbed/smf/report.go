package smf

import (
	"github.com/wmnsk/go-pfcp/ie"
)

// Usage is the content of one Usage Report IE.
type Usage struct {
	URR, Sequence uint32 // the URR ID and the UR-SEQN
	// Trigger holds the three octets of the Usage Report Trigger, the first octet highest.
	Trigger        uint32
	Bytes, Packets Volume
}

// Volume is an amount of traffic, in bytes or in packets.
type Volume struct{ Total, Uplink, Downlink uint64 }

// Usage returns the usage reports in a Session Report Request, or in the answer to a
// modification or a deletion.
func (m *Message) Usage() (reports []Usage) {
	for kind, report := range m.All() {
		if kind < ie.UsageReportWithinSessionModificationResponse || kind > ie.UsageReportWithinSessionReportRequest {
			continue
		}
		u := Usage{
			URR:      uint32(report.Find(ie.URRID).Number(0, 4)),
			Sequence: uint32(report.Find(ie.URSEQN).Number(0, 4)),
			Trigger:  uint32(report.Find(ie.UsageReportTrigger).Number(0, 3)),
		}
		// A flag for each count says whether the count is present (TS 29.244, 8.2.44).
		volumes, offset := report.Find(ie.VolumeMeasurement), 1
		for bit, count := range []*uint64{
			&u.Bytes.Total, &u.Bytes.Uplink, &u.Bytes.Downlink, &u.Packets.Total, &u.Packets.Uplink, &u.Packets.Downlink,
		} {
			if volumes.Octet(0)&(1<<bit) != 0 {
				*count = volumes.Number(offset, 8)
				offset += 8
			}
		}
		reports = append(reports, u)
	}
	return reports
}

// DownlinkData returns the PDR ID in a Downlink Data Report, with which the gateway asks to have
// the UE paged. It reports false if the message has no such report.
func (m *Message) DownlinkData() (pdr uint16, ok bool) {
	const downlinkDataReport = 1
	id := m.Find(ie.DownlinkDataReport).Find(ie.PDRID)
	return uint16(id.Number(0, 2)), id != nil && m.Find(ie.ReportType).Octet(0)&downlinkDataReport != 0
}
