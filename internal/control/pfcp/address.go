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

// The cluster has one PFCP address, the setting pfcp.address. This file keeps the address on one node that takes
// traffic, the address holder. The holder claims the address: it adds the address to an interface with a short
// lifetime, and announces it by gratuitous ARP or Neighbor Advertisement. Only renewed claims keep the address there,
// so a holder that hangs or dies loses it.

const (
	// addressPollInterval is how often a node checks whether it should hold the address.
	addressPollInterval = 25 * time.Millisecond
	// claimInterval is how often the holder renews its claim to the address.
	claimInterval = 250 * time.Millisecond
	// maxHolderPause is how long the holder may stall and still be sure that no other node has taken the address over.
	// The other nodes go on counting a silent node as serving for that long (servingHoldTime in package node).
	maxHolderPause = 200 * time.Millisecond
)

// endpoint is a socket on the PFCP address. Every node has one, and answers the requests that arrive there, because a
// request may have been on its way when the address moved.
type endpoint struct {
	inet.Socket
	address netip.AddrPort
}

// wantedHolder returns the node that should hold the PFCP address. That node may not have claimed it yet.
func (s *Server) wantedHolder() failover.Node {
	return sessions.PFCPHolder(s.state().associations, s.Serving())
}

// HoldsAddress reports whether this node holds the PFCP address.
func (s *Server) HoldsAddress() bool { return s.holding.Load() }

// maintainAddress makes the PFCP address follow the wanted holder, until ctx ends. On every node it keeps a socket open
// on pfcp.address. On the wanted holder it also renews the claim, so that the SMFs' packets come to that node.
func (s *Server) maintainAddress(ctx context.Context) {
	defer s.closeEndpoint()
	var nextClaim time.Time
	for pause.For(ctx, addressPollInterval) {
		address := s.state().PFCP.Address
		holds := address.IsValid() && s.wantedHolder() == s.RIB.Self()
		s.updateHoldPeriod(holds)
		err := s.listen(ctx, address)
		if holds != s.holding.Load() {
			s.log.Info().Stringer("address", address).Bool("here", holds).Msg("the PFCP address has moved")
			nextClaim = time.Time{}
		}
		if err == nil && holds {
			if time.Now().Before(nextClaim) {
				continue
			}
			nextClaim = time.Now().Add(claimInterval)
			err = s.host.Claim(address.Addr())
		}
		s.holding.Store(holds)
		lastErr := s.addressErr.Swap(&err)
		if err != nil && (lastErr == nil || *lastErr == nil) { // a lasting failure is logged once
			s.log.Error().Err(err).Msg("cannot serve pfcp.address")
		}
	}
}

// listen moves the socket to address, unless the socket is there already. An invalid address only closes the socket.
func (s *Server) listen(ctx context.Context, address netip.AddrPort) error {
	if current := s.endpoint.Load(); current != nil && current.address == address {
		return nil
	}
	s.closeEndpoint()
	if !address.IsValid() {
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

// closeEndpoint closes the socket, if there is one. That also ends the goroutine that reads the socket.
func (s *Server) closeEndpoint() {
	socket := s.endpoint.Swap(nil)
	if socket != nil {
		_ = socket.Close() // a UDP socket has nothing to flush
	}
}

// send sends one message from the PFCP address. It only logs a failure, because the request's retransmission repairs a loss.
func (s *Server) send(datagram []byte, to netip.AddrPort) {
	if socket := s.endpoint.Load(); socket != nil {
		if _, err := socket.WriteToUDPAddrPort(datagram, to); err != nil {
			s.sampledLog.Warn().Err(err).Msg("cannot send a PFCP message")
		}
	}
}

// holdPeriod is a stretch of time throughout which this node held the address, and never stalled for maxHolderPause. It
// is the evidence for hasHeldAddressSince.
type holdPeriod struct{ from, until time.Time }

// updateHoldPeriod extends the current period to now, or starts an empty one if the current period is broken.
func (s *Server) updateHoldPeriod(holds bool) {
	now := time.Now()
	if last := s.holdPeriod.Load(); holds && last != nil && now.Sub(last.until) < maxHolderPause {
		s.holdPeriod.Store(&holdPeriod{from: last.from, until: now})
	} else {
		s.holdPeriod.Store(&holdPeriod{from: now, until: now})
	}
}

// hasHeldAddressSince reports whether this node has been the only address holder from a moment until now. If so, no
// other node can have answered a retransmission of a request that arrived at that moment. tryEstablish must know that
// before it rejects a request whose write may have taken effect.
func (s *Server) hasHeldAddressSince(moment time.Time) bool {
	period := s.holdPeriod.Load()
	return period != nil && period.from.Before(moment) && time.Since(period.until) < maxHolderPause
}

// recordAddressHolder stores this node as the holder, so that the address stays here when an earlier holder comes back.
// A failure is ignored, because maintainAssociations repeats the call at every poll.
func (s *Server) recordAddressHolder(ctx context.Context) {
	self := uint32(s.RIB.Self())
	if s.state().associations.Holder == self {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_, _ = s.Sessions.ChangeAssociations(ctx, func(table *session.AssociationTable) error {
		if s.HoldsAddress() {
			table.Holder = self
		}
		return nil
	})
}

// WaitForHandOver waits until the address has moved to another node, and this node has answered its last request.
// A node that has withdrawn from service calls it before stopping, so that no SMF's request is cut off.
func (s *Server) WaitForHandOver(ctx context.Context) {
	waitUntil(ctx, func() bool { return !s.HoldsAddress() && !s.incoming.busy() })
}

// Status returns the address, the SMFs and the failed GTP-U paths. It fails unless this node holds the address and can
// use it. An error's text is shown after the node's name, which is the "it" in the text.
func (s *Server) Status() (*api.PFCPStatus, error) {
	if err := s.addressErr.Load(); err != nil && *err != nil {
		return nil, *err
	}
	if !s.HoldsAddress() {
		return nil, errors.New("it has not taken the address yet")
	}
	cluster := s.state()
	status := &api.PFCPStatus{
		Address:     cluster.PFCP.Address.String(),
		Node:        cluster.meta.Member(s.RIB.Self()).GetName(),
		SilentPaths: s.paths.FailedPeers(), // the API names a failed path by its peer's address
	}
	for _, association := range cluster.associations.Associations {
		status.Associations = append(status.Associations, &api.Association{
			NodeId: association.NodeId, Address: association.Address, Answers: s.heartbeats.isAnswering(association.Number),
		})
	}
	return status, nil
}
