package smf

import (
	"hash/maphash"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// Usage is one usage report.
type Usage struct {
	URR, Sequence uint32
	// Trigger is the Usage Report Trigger's three octets.
	Trigger        uint32
	Bytes, Packets Volume
}

// Volume is bytes or packets.
type Volume struct{ Total, Uplink, Downlink uint64 }

// Usage lists the usage reports of a Session Report, or of an answer.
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
		volumes, offset := report.Find(ie.VolumeMeasurement), 1
		for bit, count := range []*uint64{
			&u.Bytes.Total, &u.Bytes.Uplink, &u.Bytes.Downlink, &u.Packets.Total, &u.Packets.Uplink, &u.Packets.Downlink,
		} {
			if volumes.Octet(0)&(1<<bit) != 0 {
				*count, offset = volumes.Number(offset, 8), offset+8
			}
		}
		reports = append(reports, u)
	}
	return reports
}

// DownlinkData returns the PDR for which a Session Report asks to page the subscriber, if it does.
func (m *Message) DownlinkData() (pdr uint16, ok bool) {
	const downlinkDataReport = 1
	id := m.Find(ie.DownlinkDataReport).Find(ie.PDRID)
	return uint16(id.Number(0, 2)), id != nil && m.Find(ie.ReportType).Octet(0)&downlinkDataReport != 0
}

var (
	accepted = Encode(ie.NewCause(ie.CauseRequestAccepted))
	notFound = Encode(ie.NewCause(ie.CauseSessionContextNotFound))
)

// serve answers a request of the gateway's.
func (c *Client) serve(request *Message) {
	answer := c.answered.recall(request.Raw)
	if answer == nil {
		if request.Type != message.MsgTypeHeartbeatRequest && c.options.OnReport != nil {
			c.options.OnReport(request)
		}
		answer = c.answer(request)
		c.answered.remember(request.Raw, answer)
	}
	_ = c.Write(answer) // the gateway asks again
}

func (c *Client) answer(request *Message) []byte {
	reply := func(seid uint64, parts ...Elements) []byte {
		return Marshal(request.Type+1, seid, request.Sequence, parts...)
	}
	switch request.Type {
	case message.MsgTypeHeartbeatRequest:
		return reply(0, c.stamp)
	case message.MsgTypeAssociationSetupRequest:
		return reply(0, c.nodeID, accepted, c.stamp)
	case message.MsgTypeSessionReportRequest:
		if seid, known := c.gatewaySEIDs[request.SEID]; known {
			return reply(seid, accepted)
		}
		return reply(0, notFound)
	default:
		return reply(0, c.nodeID, accepted)
	}
}

// rememberFor outlasts any gateway's retransmissions.
const rememberFor = time.Minute

// answerMemory knows a retransmission by its bytes, so a gateway that starts its
// sequence numbers over is still heard.
type answerMemory struct {
	seed        maphash.Seed
	recent, old map[uint64][]byte
	since       time.Time
}

func (a *answerMemory) recall(request []byte) []byte {
	key := maphash.Bytes(a.seed, request)
	if answer := a.recent[key]; answer != nil {
		return answer
	}
	return a.old[key]
}

func (a *answerMemory) remember(request, answer []byte) {
	if time.Since(a.since) > rememberFor {
		a.recent, a.old, a.since = map[uint64][]byte{}, a.recent, time.Now()
	}
	a.recent[maphash.Bytes(a.seed, request)] = answer
}
