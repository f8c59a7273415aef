package pfcp

import (
	"context"
	"sync"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
)

// maxReports of the data plane's notices are under way at once. The rest wait in its queue.
const maxReports = 4096

// The bits of a Report Type.
const (
	reportDownlinkData    = 0x01
	reportUsage           = 0x02
	reportErrorIndication = 0x04
)

func (s *Server) report(
	ctx context.Context,
	owner link.Owner,
	sequence uint32,
	kind uint8,
	reports ...*ie.IE,
) (cause uint8, err error) {
	if !s.silence.admit(owner.Association) {
		return 0, errNoAnswer
	}
	defer func() { s.silence.note(owner.Association, err == nil) }()
	elements := append([]*ie.IE{ie.NewUint8IE(ie.ReportType, kind)}, reports...)
	return s.tell(ctx, owner.Association, encode(message.MsgTypeSessionReportRequest, owner.SEID, sequence, elements...))
}

// reportNotices passes on what the workers have seen. That needs no quorum, so
// subscribers are paged also while shards elect leaders.
func (s *Server) reportNotices(ctx context.Context) {
	room := make(chan struct{}, maxReports)
	var lostTunnels sync.Map // those being reported
	for {
		notice, err := s.Forwarder.NextNotice(ctx)
		if err != nil {
			return
		}
		if notice.Kind == link.EchoAnswered {
			s.paths.EchoAnswered(notice.Peer)
			continue
		}
		room <- struct{}{}
		s.tasks.Go(func() {
			defer func() { <-room }()
			if notice.Kind == link.DownlinkData {
				s.reportDownlinkData(ctx, notice)
			} else if _, underWay := lostTunnels.LoadOrStore(notice.Tunnel, nil); !underWay {
				s.reportLostTunnel(ctx, notice.Tunnel)
				lostTunnels.Delete(notice.Tunnel)
			}
		})
	}
}

func (s *Server) reportDownlinkData(ctx context.Context, notice link.Notice) {
	var service *ie.IE
	if notice.QFI != 0 {
		service = ie.NewDownlinkDataServiceInformation(false, true, 0, notice.QFI)
	}
	report := ie.NewDownlinkDataReport(ie.NewPDRID(notice.Rule), service)
	if _, err := s.report(ctx, notice.Owner, s.Sequence(), reportDownlinkData, report); err != nil {
		s.Forwarder.Tell(link.ReportAgain{ID: notice.ID})
	}
}

// reportLostTunnel runs on every node, and acts on the session's handler. It takes
// a second at least, since each packet on its way brings another Error Indication.
func (s *Server) reportLostTunnel(ctx context.Context, tunnel session.Tunnel) {
	sender := link.Ask(s.Forwarder, link.FindSender{Tunnel: tunnel})
	if !sender.Found || s.Forwarder.Health().Steer[sender.Slot] != s.RIB.Self() {
		return
	}
	report := ie.NewErrorIndicationReport(newFTEID(tunnel.TEID, tunnel.Peer.Netip()))
	_, _ = s.report(ctx, sender.Owner, s.Sequence(), reportErrorIndication, report) // the next packet brings another
	pause.For(ctx, time.Second)
}

// Deliver sends usage reports to a session's SMF, and says whether the SMF denied knowing the session.
func (s *Server) Deliver(ctx context.Context, owner link.Owner, dispatch *session.ReportRequest) (unknown bool, err error) {
	reports := usageReports(ie.UsageReportWithinSessionReportRequest, dispatch.Reports, nil)
	cause, err := s.report(ctx, owner, dispatch.Sequence, reportUsage, reports...)
	return cause == ie.CauseSessionContextNotFound, err
}

// usageReports gives query, if there is one, to the reports that answer it.
func usageReports(ieType uint16, reports []*session.UsageReport, query *ie.IE) (elements []*ie.IE) {
	for _, r := range reports {
		parts := []*ie.IE{
			ie.NewURRID(r.UrrId),
			ie.NewURSEQN(r.Number),
			ie.NewUsageReportTrigger(uint8(r.Triggers>>16), uint8(r.Triggers>>8), uint8(r.Triggers)),
			ie.NewStartTime(time.UnixMilli(r.From)),
			ie.NewEndTime(time.UnixMilli(r.Until)),
		}
		if c := r.Counters; len(c) == session.CountersPerAccount {
			const volumes, packets = 0x07, 0x38
			parts = append(parts, ie.NewVolumeMeasurement(volumes|flag(r.WithPackets, packets),
				c[session.UpBytes]+c[session.DownBytes], c[session.UpBytes], c[session.DownBytes],
				c[session.UpPackets]+c[session.DownPackets], c[session.UpPackets], c[session.DownPackets]))
		}
		if r.WithTime { // by the same whole seconds as the two times, so that durations add up
			parts = append(parts, ie.NewDurationMeasurement(time.Duration(r.Until/1000-r.From/1000)*time.Second))
		}
		if r.BeforePolicing != nil {
			const afterEnforcement, beforeEnforcement = 0x04, 0x08
			parts = append(
				parts,
				ie.NewUint8IE(ie.UsageInformation, flag(*r.BeforePolicing, beforeEnforcement)|flag(!*r.BeforePolicing, afterEnforcement)),
			)
		}
		if r.Triggers&session.Immediate != 0 {
			parts = append(parts, query)
		}
		elements = append(elements, grouped(ieType, parts...))
	}
	return elements
}
