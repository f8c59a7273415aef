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

const (
	heartbeatInterval = 10 * time.Second
	connectInterval   = 3 * time.Second
	peersInterval     = 100 * time.Millisecond
)

// peers is what the holder of the address has seen of the SMFs' heartbeats.
type peers struct {
	mutex sync.Mutex
	seen  map[uint32]peer // by association
}

type peer struct {
	silent bool
	// startedAt is from its first response. Not every SMF gives the same in its setup.
	startedAt uint64
}

func (p *peers) answers(association uint32) bool {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	return !p.seen[association].silent
}

// note takes a heartbeat's time stamp, or 0 for no answer, and returns what was known before.
func (p *peers) note(now *state, association uint32, startedAt uint64) (before peer) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if before = p.seen[association]; p.seen == nil {
		p.seen = map[uint32]peer{}
	}
	p.seen[association] = peer{startedAt == 0, max(startedAt, before.startedAt)}
	maps.DeleteFunc(p.seen, func(association uint32, _ peer) bool { return now.hasEnded(association) })
	return before
}

// keepPeers is the holder's side of associations: setting them up, heartbeats, and news of features.
func (s *Server) keepPeers(ctx context.Context) {
	var connectAt time.Time
	beatAt, features := time.Now().Add(heartbeatInterval), s.state().features().Payload
	for pause.For(ctx, peersInterval) {
		now := s.state()
		changed := !bytes.Equal(features, now.features().Payload)
		if features = now.features().Payload; !s.Holds() {
			continue
		}
		s.recordHolder(ctx)
		connect, beat := time.Now().After(connectAt), time.Now().After(beatAt)
		for _, address := range now.PFCP.Connect {
			if connect && now.associationOf(address, "") == nil {
				connectAt = time.Now().Add(connectInterval)
				s.tasks.Go(func() { s.connect(ctx, now, address) })
			}
		}
		for _, a := range now.annex.Associations {
			if beat {
				beatAt = time.Now().Add(heartbeatInterval)
				s.tasks.Go(func() { s.heartbeat(ctx, now, a) })
			}
			if changed {
				update := encode(message.MsgTypeAssociationUpdateRequest, 0, s.Sequence(), now.nodeID(), now.features())
				s.tasks.Go(func() { _, _ = s.tell(ctx, a.Number, update) }) // many SMFs never answer one
			}
		}
	}
}

func (s *Server) connect(ctx context.Context, now *state, address netip.AddrPort) {
	setup := encode(message.MsgTypeAssociationSetupRequest, 0, s.Sequence(), now.nodeID(), now.recoveryTimeStamp(), now.features())
	response, err := s.ask(ctx, address, setup)
	if cause := causeOf(response); err == nil && cause != ie.CauseRequestAccepted {
		err = refuse(cause, "it gave the cause %d", cause)
	}
	if err == nil {
		_, err = within(ctx, func(ctx context.Context) (any, error) { return nil, s.associate(ctx, address, response) })
	}
	if err != nil && ctx.Err() == nil {
		s.noisy.Warn().Err(err).Stringer("address", address).Msg("cannot set up an association")
	}
}

// heartbeat never ends an association for silence: subscribers can do without their SMF for a long time.
func (s *Server) heartbeat(ctx context.Context, now *state, a *session.Association) {
	content := encode(message.MsgTypeHeartbeatRequest, 0, s.Sequence(), now.recoveryTimeStamp())
	var startedAt uint64
	for try := 0; try < maxTries && startedAt == 0 && ctx.Err() == nil; try++ {
		if response, err := s.ask(ctx, addressOf(a), content); err == nil {
			var p parser
			startedAt = max(1, p.number(p.need(response, ie.RecoveryTimeStamp), 4))
		}
	}
	switch before := s.peers.note(now, a.Number, startedAt); {
	case ctx.Err() != nil:
	case startedAt == 0 && !before.silent:
		s.log.Warn().Str("node_id", a.NodeId).Msg("an SMF does not answer heartbeats; its sessions are kept")
	case before.startedAt > 1 && startedAt > before.startedAt && startedAt != uint64(a.StartedAt):
		// If this fails, the SMF's new setup has the same effect.
		_, _ = within(ctx, func(ctx context.Context) (any, error) { return nil, s.end(ctx, a, "it has restarted") })
	}
}
