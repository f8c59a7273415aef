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

// This file sends Session Report Requests (TS 29.244, 6.3.5 and 7.5.8).

const (
	// maxNoticesInProgress is how many notices are being reported at once. A notice is an event from the forwarder,
	// such as a packet for an idle UE. Further notices wait in the forwarder's queue.
	maxNoticesInProgress = 4096
	// errorIndicationHoldoff is the least time between two reports of one tunnel. Each packet that is
	// already on its way into the tunnel brings another Error Indication.
	errorIndicationHoldoff = time.Second
)

// These are the bits of a Report Type (TS 29.244, 8.2.21).
const (
	reportTypeDownlinkData    = 0x01 // DLDR
	reportTypeUsage           = 0x02 // USAR
	reportTypeErrorIndication = 0x04 // ERIR
)

// sendSessionReport sends a Session Report Request to the SMF of owner's session, and returns the response's Cause.
func (s *Server) sendSessionReport(
	ctx context.Context,
	owner link.Owner,
	sequence uint32,
	reportType uint8,
	reports ...*ie.IE,
) (cause uint8, err error) {
	allowed := s.reportLimiter.admit(owner.Association)
	if !allowed {
		return 0, errNoResponse
	}
	defer func() { s.reportLimiter.finish(owner.Association, err == nil) }()
	elements := append([]*ie.IE{ie.NewUint8IE(ie.ReportType, reportType)}, reports...)
	return s.requestViaHolder(ctx, owner.Association, encode(message.MsgTypeSessionReportRequest, owner.SEID, sequence, elements...))
}

// reportNotices reads the forwarder's notices until ctx ends. It reports downlink data and Error Indications to the SMFs,
// and passes Echo Responses to the path monitor. None of that needs a raft quorum, so UEs are
// paged even during elections.
func (s *Server) reportNotices(ctx context.Context) {
	semaphore := make(chan struct{}, maxNoticesInProgress)
	var tunnelsBeingReported sync.Map // a set of session.Tunnel
	for {
		notice, err := s.Forwarder.NextNotice(ctx)
		if err != nil {
			return
		}
		if notice.Kind == link.EchoAnswered {
			s.paths.EchoAnswered(notice.Peer)
			continue
		}
		semaphore <- struct{}{}
		s.tasks.Go(func() {
			defer func() { <-semaphore }()
			if notice.Kind == link.DownlinkData {
				s.reportDownlinkData(ctx, notice)
				return
			}
			_, isDuplicate := tunnelsBeingReported.LoadOrStore(notice.Tunnel, nil)
			if !isDuplicate {
				s.reportErrorIndication(ctx, notice.Tunnel)
				tunnelsBeingReported.Delete(notice.Tunnel)
			}
		})
	}
}

// reportDownlinkData sends a Downlink Data Report (TS 29.244, 7.5.8.2), on which the SMF has an idle UE paged.
// If the SMF does not answer, the session's next packet is reported again.
func (s *Server) reportDownlinkData(ctx context.Context, notice link.Notice) {
	var serviceInformation *ie.IE
	if notice.QFI != 0 {
		const hasPPI, hasQFI, ppi = false, true, 0 // there is no Paging Policy Indication
		serviceInformation = ie.NewDownlinkDataServiceInformation(hasPPI, hasQFI, ppi, notice.QFI)
	}
	report := ie.NewDownlinkDataReport(ie.NewPDRID(notice.Rule), serviceInformation)
	if _, err := s.sendSessionReport(ctx, notice.Owner, s.Sequence(), reportTypeDownlinkData, report); err != nil {
		s.Forwarder.Tell(link.ReportAgain{ID: notice.ID})
	}
}

// reportErrorIndication sends an Error Indication Report (TS 29.244, 7.5.8.4) for a tunnel that its GTP-U peer does not
// know, and then waits out errorIndicationHoldoff. Every node hears of the tunnel, but only the node that
// forwards the session reports it.
func (s *Server) reportErrorIndication(ctx context.Context, tunnel session.Tunnel) {
	sender := link.Ask(s.Forwarder, link.FindSender{Tunnel: tunnel})
	if !sender.Found || s.Forwarder.Health().Steer[sender.Slot] != s.RIB.Self() {
		return
	}
	report := ie.NewErrorIndicationReport(newFTEID(tunnel.TEID, tunnel.Peer.Netip()))
	// A lost report does no harm, because the session's next packet brings another Error Indication.
	_, _ = s.sendSessionReport(ctx, sender.Owner, s.Sequence(), reportTypeErrorIndication, report)
	pause.For(ctx, errorIndicationHoldoff)
}

// Deliver sends stored usage reports to the SMF of owner's session, and waits for the response.
// sessionUnknown says whether the SMF answered "Session context not found".
func (s *Server) Deliver(ctx context.Context, owner link.Owner, request *session.ReportRequest) (sessionUnknown bool, err error) {
	reports := newUsageReports(ie.UsageReportWithinSessionReportRequest, request.Reports, nil)
	cause, err := s.sendSessionReport(ctx, owner, request.Sequence, reportTypeUsage, reports...)
	return cause == ie.CauseSessionContextNotFound, err
}
