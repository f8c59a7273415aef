package pfcp

import (
	"bytes"
	"context"
	"maps"
	"net/netip"
	"sync"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/session"
)

// This file has the procedures that the cluster starts towards its PFCP peers, the SMFs: association setup
// (TS 29.244, 6.2.6), association update (6.2.7) and heartbeat (6.2.2). Only the node that holds the cluster's PFCP
// address runs these procedures.

const (
	// peerPollInterval is how often a node checks whether any of these procedures is due.
	peerPollInterval = 100 * time.Millisecond
	// heartbeatInterval is the time between heartbeats to each SMF.
	heartbeatInterval = 10 * time.Second
	// setupInterval is the time between Association Setup Requests to an SMF in pfcp.connect that is not associated.
	setupInterval = 3 * time.Second
)

// maintainAssociations starts each procedure when it is due. An association update is due when a change
// of settings has changed the cluster's UP Function Features.
func (s *Server) maintainAssociations(ctx context.Context) {
	var nextSetup time.Time
	nextHeartbeat := time.Now().Add(heartbeatInterval)
	lastFeatures := s.state().upFunctionFeatures().Payload
	for pause.For(ctx, peerPollInterval) {
		cluster := s.state()
		features := cluster.upFunctionFeatures().Payload
		updateDue := !bytes.Equal(features, lastFeatures)
		lastFeatures = features
		if !s.HoldsAddress() {
			continue
		}
		s.recordAddressHolder(ctx)
		setupDue, heartbeatDue := time.Now().After(nextSetup), time.Now().After(nextHeartbeat)
		for _, address := range cluster.PFCP.Connect {
			if setupDue && cluster.associationOf(address, "") == nil {
				// The timer restarts only when a request is sent, so an SMF that loses its association is usually asked at once.
				nextSetup = time.Now().Add(setupInterval)
				s.tasks.Go(func() { s.requestAssociation(ctx, cluster, address) })
			}
		}
		for _, association := range cluster.associations.Associations {
			if heartbeatDue {
				nextHeartbeat = time.Now().Add(heartbeatInterval)
				s.tasks.Go(func() { s.checkHeartbeat(ctx, cluster, association) })
			}
			if updateDue {
				update := encode(message.MsgTypeAssociationUpdateRequest, noSEID, s.Sequence(),
					cluster.nodeID(), cluster.upFunctionFeatures())
				// requestViaHolder repeats the request through whichever node holds the PFCP address by then. Its
				// result is ignored, because many SMFs never answer an update.
				s.tasks.Go(func() { _, _ = s.requestViaHolder(ctx, association.Number, update) })
			}
		}
	}
}

// requestAssociation sends one Association Setup Request, and stores the association if the SMF accepts.
func (s *Server) requestAssociation(ctx context.Context, cluster *clusterState, address netip.AddrPort) {
	setup := encode(message.MsgTypeAssociationSetupRequest, noSEID, s.Sequence(),
		cluster.nodeID(), cluster.recoveryTimeStamp(), cluster.upFunctionFeatures())
	response, err := s.requestOnce(ctx, address, setup)
	if cause := causeOf(response); err == nil && cause != ie.CauseRequestAccepted {
		err = reject(cause, "it gave the cause %d", cause)
	}
	if err == nil {
		err = withRequestTimeout(ctx, func(ctx context.Context) error { return s.storeAssociation(ctx, address, response) })
	}
	if err != nil && ctx.Err() == nil {
		s.sampledLog.Warn().Err(err).Stringer("address", address).Msg("cannot set up an association")
	}
}

// These values stand in for the Recovery Time Stamp of a Heartbeat Response. Real time stamps are greater.
const (
	stampNoResponse = 0
	stampMissing    = 1 // the response had no readable time stamp
)

// checkHeartbeat ends an association if the SMF's Heartbeat Response shows that it has restarted.
// Silence never ends an association, because UEs can do without their SMF for a long time.
func (s *Server) checkHeartbeat(ctx context.Context, cluster *clusterState, association *session.Association) {
	stamp := s.requestHeartbeat(ctx, cluster, smfAddress(association))
	before := s.heartbeats.record(cluster, association.Number, stamp)
	switch {
	case ctx.Err() != nil:
	case stamp == stampNoResponse && !before.silent:
		s.log.Warn().Str("node_id", association.NodeId).Msg("an SMF does not answer heartbeats; its sessions are kept")
	case before.latestStamp > stampMissing && stamp > before.latestStamp && stamp != association.StartedAt:
		// The SMF's time stamp has grown since an earlier heartbeat, so the SMF has restarted. If the stamp equals
		// StartedAt, this association was set up after that restart, and stays. If ending the association fails, the
		// SMF's next Association Setup Request has the same effect.
		_ = withRequestTimeout(ctx, func(ctx context.Context) error { return s.endAssociation(ctx, association, "it has restarted") })
	}
}

// requestHeartbeat sends a Heartbeat Request up to maxTransmissions times, and returns the Recovery Time Stamp of the
// first response. It returns stampMissing if that response has none, and stampNoResponse if no response comes.
func (s *Server) requestHeartbeat(ctx context.Context, cluster *clusterState, address netip.AddrPort) (stamp uint32) {
	heartbeat := encode(message.MsgTypeHeartbeatRequest, noSEID, s.Sequence(), cluster.recoveryTimeStamp())
	for sent := 0; sent < maxTransmissions && ctx.Err() == nil; sent++ {
		if response, err := s.requestOnce(ctx, address, heartbeat); err == nil {
			return max(stampMissing, new(parser).recoveryTimeStamp(response))
		}
	}
	return stampNoResponse
}

// heartbeatTable holds what this node has learnt from the SMFs' Heartbeat Responses. The zero value is ready to use.
type heartbeatTable struct {
	mutex         sync.Mutex
	byAssociation map[uint32]heartbeatState
}

// heartbeatState is what the cluster's heartbeats have shown of one SMF.
type heartbeatState struct {
	silent bool // the last heartbeat got no response
	// latestStamp is the greatest Recovery Time Stamp in the SMF's responses. The stamp in
	// its association setup cannot serve instead, because not every SMF gives the same stamp there.
	latestStamp uint32
}

// isAnswering reports whether an SMF answered its last heartbeat. It is true before the first heartbeat.
func (t *heartbeatTable) isAnswering(association uint32) bool {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return !t.byAssociation[association].silent
}

// record stores the result of a heartbeat, and returns what was known of the SMF before. It also
// forgets ended associations.
func (t *heartbeatTable) record(cluster *clusterState, association, stamp uint32) (before heartbeatState) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if t.byAssociation == nil {
		t.byAssociation = map[uint32]heartbeatState{}
	}
	before = t.byAssociation[association]
	t.byAssociation[association] = heartbeatState{silent: stamp == stampNoResponse, latestStamp: max(stamp, before.latestStamp)}
	maps.DeleteFunc(t.byAssociation, func(association uint32, _ heartbeatState) bool { return cluster.hasEnded(association) })
	return before
}
