package pfcp

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

const (
	holderInterval = 25 * time.Millisecond
	claimInterval  = 250 * time.Millisecond
)

// endpoint is the socket on the PFCP address. Every node has one, and answers
// what reaches it: that may be a request that was on its way when the address moved.
type endpoint struct {
	inet.Socket
	address netip.AddrPort
}

func (s *Server) holder() failover.Node { return sessions.PFCPHolder(s.state().annex, s.Serving()) }

// Holds reports whether this node has the PFCP address.
func (s *Server) Holds() bool { return s.holding.Load() }

// tenure is a stretch of time in which this node has had the address, and has been running.
type tenure struct{ from, until time.Time }

// longestPause is too short for the others to take the address over.
const longestPause = 200 * time.Millisecond

func (s *Server) noteTenure(holds bool) {
	now := time.Now()
	if last := s.tenure.Load(); holds && last != nil && now.Sub(last.until) < longestPause {
		s.tenure.Store(&tenure{last.from, now})
	} else {
		s.tenure.Store(&tenure{now, now})
	}
}

func (s *Server) hasHeldSince(moment time.Time) bool {
	t := s.tenure.Load()
	return t != nil && t.from.Before(moment) && time.Since(t.until) < longestPause
}

// keepAddress follows the setting, and claims the address while this node should have it.
func (s *Server) keepAddress(ctx context.Context) {
	defer s.closeEndpoint()
	var claimAt time.Time
	for pause.For(ctx, holderInterval) {
		address := s.state().PFCP.Address
		holds := address.IsValid() && s.holder() == s.RIB.Self()
		s.noteTenure(holds)
		err := s.listen(ctx, address)
		if holds != s.holding.Load() {
			s.log.Info().Stringer("address", address).Bool("here", holds).Msg("the PFCP address has moved")
			claimAt = time.Time{}
		}
		if err == nil && holds {
			if time.Now().Before(claimAt) {
				continue
			}
			claimAt, err = time.Now().Add(claimInterval), s.host.Claim(address.Addr())
		}
		s.holding.Store(holds)
		if last := s.trouble.Swap(&err); err != nil && (last == nil || *last == nil) {
			s.log.Error().Err(err).Msg("cannot serve pfcp.address")
		}
	}
}

func (s *Server) listen(ctx context.Context, address netip.AddrPort) error {
	if current := s.endpoint.Load(); current != nil && current.address == address {
		return nil
	}
	if s.closeEndpoint(); !address.IsValid() {
		return nil
	}
	socket, err := s.host.Listen(address)
	if err != nil {
		return err
	}
	opened := &endpoint{socket, address}
	s.endpoint.Store(opened)
	s.tasks.Go(func() { s.receive(ctx, opened) })
	return nil
}

func (s *Server) closeEndpoint() {
	if e := s.endpoint.Swap(nil); e != nil {
		_ = e.Close() // nothing is left to flush
	}
}

// recordHolder keeps the address here when an earlier holder comes back.
func (s *Server) recordHolder(ctx context.Context) {
	if self := uint32(s.RIB.Self()); s.state().annex.Holder != self {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_, _ = s.Sessions.ChangeAnnex(ctx, func(annex *session.AssociationTable) error { // the next round tries again
			if s.Holds() {
				annex.Holder = self
			}
			return nil
		})
	}
}

// HandOver waits, on a node that has withdrawn, until the address has moved on and its requests are answered.
func (s *Server) HandOver(ctx context.Context) {
	await(ctx, func() bool { return !s.Holds() && !s.inbox.busy() })
}

// Status fails unless this node has the address.
func (s *Server) Status() (*api.PFCPStatus, error) {
	if trouble := s.trouble.Load(); trouble != nil && *trouble != nil {
		return nil, *trouble
	}
	if !s.Holds() {
		return nil, errors.New("it has not taken the address yet")
	}
	now := s.state()
	status := &api.PFCPStatus{
		Address:     now.PFCP.Address.String(),
		Node:        now.meta.Member(s.RIB.Self()).GetName(),
		SilentPaths: s.paths.FailedPeers(),
	}
	for _, a := range now.annex.Associations {
		status.Associations = append(
			status.Associations,
			&api.Association{NodeId: a.NodeId, Address: a.Address, Answers: s.peers.answers(a.Number)},
		)
	}
	return status, nil
}
