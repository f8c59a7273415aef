package pfcp

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// This file reads the PFCP socket. Heartbeats and retransmissions are dealt with at once. Other requests may wait for
// raft, so they go to request workers: goroutines that serve one request at a time.

// workerIdleTimeout is how long a request worker waits for another request before it exits.
const workerIdleTimeout = 100 * time.Millisecond

// receive reads and dispatches messages until the socket is closed.
func (s *Server) receive(ctx context.Context, socket *endpoint) {
	buffer := make([]byte, 1<<16)
	for {
		size, from, err := socket.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			s.dispatch(ctx, bytes.Clone(buffer[:size]), netip.AddrPortFrom(from.Addr().Unmap(), from.Port()))
		}
	}
}

// dispatch checks a message's sender and header, and acts on the message by its type. It does not block.
func (s *Server) dispatch(ctx context.Context, datagram []byte, from netip.AddrPort) {
	cluster := s.state()
	if !cluster.PFCP.Allows(from.Addr()) {
		s.count(outcomeUnknownPeer)
		s.sampledLog.Warn().Stringer("from", from).Msg("PFCP from an address that is not in pfcp.peers")
		return
	}
	header, err := message.ParseHeader(datagram)
	switch {
	case err != nil:
		s.count(outcomeMalformed)
	case header.Flags>>5 != pfcpVersion: // TS 29.244, 7.6.2
		s.count(outcomeMalformed)
		if header.Type != message.MsgTypeVersionNotSupportedResponse {
			s.send(encode(message.MsgTypeVersionNotSupportedResponse, noSEID, header.SequenceNumber), from)
		}
	case procedures[header.Type] != nil && header.HasSEID() == isSessionMessage(header.Type):
		s.startRequest(ctx, newRequest(header, datagram, from))
	default:
		s.count(s.receiveHeartbeatOrResponse(cluster, header, len(datagram), from))
	}
}

// receiveHeartbeatOrResponse takes every message that starts no procedure. It drops a malformed message silently,
// because neither a heartbeat nor a response can be rejected with a Cause.
func (s *Server) receiveHeartbeatOrResponse(cluster *clusterState, header *message.Header, size int, from netip.AddrPort) outcome {
	body, err := new(decoder).decode(header, size)
	if err != nil || header.HasSEID() != isSessionMessage(header.Type) {
		return outcomeMalformed
	}
	if header.Type == message.MsgTypeHeartbeatRequest { // TS 29.244, 6.2.2
		// The request's Recovery Time Stamp is ignored, because some SMFs put the current time there.
		s.send(encode(message.MsgTypeHeartbeatResponse, noSEID, header.SequenceNumber, cluster.recoveryTimeStamp()), from)
		return outcomeAccepted
	}
	awaited := s.outgoing.complete(responseKey{from.Addr(), header.Type, header.SequenceNumber}, body)
	if awaited {
		return outcomeResponse
	}
	return outcomeUnexpected
}

// startRequest gives a request to a worker, unless it is a retransmission or the server is congested.
func (s *Server) startRequest(ctx context.Context, r *request) {
	r.arrived = time.Now()
	result, cached := s.incoming.admit(r)
	switch result {
	case alreadyAnswered:
		s.count(outcomeRetransmission)
		s.send(cached, r.from)
	case alreadyInProgress:
		s.count(outcomeRetransmission)
	case congested:
		s.send(s.rejectRequest(r, reject(ie.CausePFCPEntityInCongestion, "%d requests are under way", maxInProgress)), r.from)
	case admitted:
		select {
		case s.idleWorkers <- r:
		default:
			s.tasks.Go(func() { s.runRequestWorker(ctx, r) })
		}
	}
}

// runRequestWorker serves r, and then further requests for as long as they keep coming.
// Reusing the goroutine saves each request the growth of a stack, and the allocation of memory for its IEs.
func (s *Server) runRequestWorker(ctx context.Context, r *request) {
	var ieDecoder decoder
	idle := time.NewTimer(workerIdleTimeout)
	for {
		s.serve(ctx, r, &ieDecoder)
		idle.Reset(workerIdleTimeout)
		select {
		case r = <-s.idleWorkers:
		case <-idle.C:
			return
		}
	}
}
