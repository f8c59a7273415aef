package pfcp

import (
	"context"
	"errors"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/control/pfcp/pfcppb"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/ribpartition"
)

// endMarkerTimeout is how long a response waits for its request's End Markers to be sent first.
const endMarkerTimeout = 500 * time.Millisecond

// modifySession serves a Session Modification Request (TS 29.244, 6.3.3 and 7.5.4).
func (s *Server) modifySession(ctx context.Context, r *request) ([]byte, error) {
	if needsCurrentUsage(r.body) {
		if err := s.Sessions.SaveUsage(ctx, r.SEID); err != nil {
			return nil, err
		}
	}
	return withRetries(func(attempt int) ([]byte, error) { return s.tryModify(ctx, r, attempt) })
}

// tryModify makes one attempt at reading, editing and storing the session.
func (s *Server) tryModify(ctx context.Context, r *request, attempt int) ([]byte, error) {
	found, err := s.findSession(ctx, r)
	if err != nil || found.earlierResponse != nil {
		return found.earlierResponse, err
	}
	cluster := s.state()
	e := newEdit(cluster, found.rules, sessions.Totals(found.record), time.Now().UnixMilli())
	e.session.Pfcp.Closing = false // a deletion that failed halfway may have stopped the session's traffic
	if fseid := r.body.find(ie.FSEID); fseid != nil {
		e.session.Pfcp.Seid = e.seid(fseid)
	}
	if err := e.apply(r.body); err != nil {
		return nil, err
	}
	w := sessionWrite{id: r.SEID, edit: e, before: found.record, receipt: found.receipt}
	shard := ribpartition.ShardOf(r.SEID, len(cluster.meta.Shards))
	w.allocated, err = s.newAllocator(cluster, shard, attempt).allocate(ctx, e)
	if err != nil {
		return nil, err
	}
	r.smfSEID = e.session.Pfcp.Seid
	reports := newUsageReports(ie.UsageReportWithinSessionModificationResponse, e.reports, r.body.find(ie.QueryURRReference))
	w.receipt.Reply = cluster.response(r, ie.CauseRequestAccepted, append(w.allocated.responseIEs, reports...)...)

	response, err := s.commit(ctx, &w)
	if w.tookEffect && len(e.endMarkers) > 0 {
		s.sendEndMarkers(ctx, found.record.Slot(), e.endMarkers)
	}
	return response, err
}

// sendEndMarkers has the node that forwards a slot (a group of sessions) send an End Marker into each tunnel. That node
// sent the tunnels' packets, so no other node can put the markers behind the last packet.
func (s *Server) sendEndMarkers(ctx context.Context, slot uint8, tunnels []*pfcppb.Tunnel) {
	ctx, cancel := context.WithTimeout(ctx, endMarkerTimeout)
	defer cancel()
	err := errors.New("no node handles the session")
	if handler := s.state().meta.Member(s.Forwarder.Health().Steer[slot]); handler != nil {
		_, err = pfcppb.NewRelayClient(s.RIB.Connection(handler)).EndTunnels(ctx, &pfcppb.EndTunnelsRequest{Tunnels: tunnels})
	}
	if err != nil {
		s.sampledLog.Warn().Err(err).Msg("an End Marker may be missing")
	}
}
