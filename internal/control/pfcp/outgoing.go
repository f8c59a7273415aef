package pfcp

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/internal/control/pfcp/pfcppb"
)

// This file sends the cluster's own requests to SMFs, and matches the responses to them (TS 29.244, 6.4).

const (
	// responseTimeout is how long each transmission of a request waits for the response: the timer T1.
	responseTimeout = 2 * time.Second
	// maxTransmissions is how often a request is sent, counting the first time.
	maxTransmissions = 4
)

// errNoResponse is the error of a request that the SMF did not answer in time.
var errNoResponse = errors.New("the SMF does not answer")

// Sequence returns the 24-bit sequence number for a new request. Each node has a range of its own,
// because the requests of all nodes leave from one address.
func (s *Server) Sequence() uint32 {
	const perNode = 1 << 24 / failover.MaxNodes
	return uint32(s.RIB.Self())*perNode + s.sequence.Add(1)%perNode
}

// requestViaHolder has whichever node holds the PFCP address send an encoded request to an association's SMF,
// until the SMF answers or the time for maxTransmissions is up. It returns the response's Cause.
func (s *Server) requestViaHolder(ctx context.Context, association uint32, datagram []byte) (cause uint8, err error) {
	ctx, cancel := context.WithTimeout(ctx, maxTransmissions*responseTimeout)
	defer cancel()
	for !s.state().hasEnded(association) {
		if holder := s.state().meta.Member(s.wantedHolder()); holder != nil {
			// The call outlasts the holder's own wait for the SMF.
			callCtx, cancelCall := context.WithTimeout(ctx, responseTimeout*5/4)
			request := &pfcppb.SendRequest{Association: association, Message: datagram}
			response, _ := pfcppb.NewRelayClient(s.RIB.Connection(holder)).Send(callCtx, request) // any failure is retried
			cancelCall()
			if response.GetCause() != 0 {
				return uint8(response.Cause), nil
			}
		}
		if !pause.For(ctx, 2*addressPollInterval) { // long enough for a new holder to notice that it has the address
			break
		}
	}
	return 0, errNoResponse
}

// requestOnce sends an encoded request once from this node's socket, and returns the IEs of the response.
func (s *Server) requestOnce(ctx context.Context, to netip.AddrPort, datagram []byte) (ieList, error) {
	header, err := message.ParseHeader(datagram)
	if err != nil {
		return nil, err
	}
	pending, stopWaiting := s.outgoing.expect(responseKey{to.Addr(), responseType(header.Type), header.SequenceNumber})
	defer stopWaiting()
	if s.state().PFCP.Allows(to.Addr()) {
		s.send(datagram, to)
	}
	select {
	case <-pending.arrived:
		return pending.body, nil
	case <-time.After(responseTimeout):
		return nil, errNoResponse
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// causeOf returns a response's Cause (TS 29.244, 8.2.1), which is never 0. A response without one counts as a rejection.
func causeOf(response ieList) uint8 {
	if cause := response.find(ie.Cause); cause != nil && len(cause.Payload) > 0 && cause.Payload[0] != 0 {
		return cause.Payload[0]
	}
	return ie.CauseRequestRejected
}

// outgoingRequests holds the requests that were sent from this node's socket and await their responses.
// The zero value is ready to use.
type outgoingRequests struct {
	mutex   sync.Mutex
	waiting map[responseKey]*pendingResponse
}

// responseKey identifies the response that a request waits for.
type responseKey struct {
	from        netip.Addr
	messageType uint8
	sequence    uint32
}

// pendingResponse is a response that is waited for.
type pendingResponse struct {
	arrived chan struct{} // closed once body is set
	body    ieList
	waiters int // more than 1 if two nodes are delivering the same usage report
}

// expect registers a wait for a response. The caller must call stopWaiting, whether or not the response arrives.
func (o *outgoingRequests) expect(key responseKey) (pending *pendingResponse, stopWaiting func()) {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	if o.waiting == nil {
		o.waiting = map[responseKey]*pendingResponse{}
	}
	pending = o.waiting[key]
	if pending == nil {
		pending = &pendingResponse{arrived: make(chan struct{})}
		o.waiting[key] = pending
	}
	pending.waiters++
	return pending, func() {
		o.mutex.Lock()
		defer o.mutex.Unlock()
		pending.waiters--
		if pending.waiters == 0 && o.waiting[key] == pending {
			delete(o.waiting, key)
		}
	}
}

// complete passes a response to the callers that wait for it, and reports whether there were any.
func (o *outgoingRequests) complete(key responseKey, body ieList) bool {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	pending := o.waiting[key]
	if pending == nil {
		return false
	}
	delete(o.waiting, key)
	pending.body = body
	close(pending.arrived)
	return true
}
