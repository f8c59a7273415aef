package pfcp

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"net"
	"net/netip"
	"runtime/debug"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// patience is how long a request waits for a quorum. Its SMF should still be
// listening then: Open5GS gives up after 7.5 s.
const patience = 7 * time.Second

const clerkLinger = 100 * time.Millisecond

// errUndecided gets no answer, as none would be true. A retransmission may learn more.
var errUndecided = errors.New("the change may or may not take effect")

// request is a message from an SMF that wants an answer.
type request struct {
	*message.Header
	from    netip.AddrPort
	digest  digest // of the sender and every byte, which a retransmission repeats
	size    int
	body    group
	arrived time.Time
	turn    *turn
	// peerSEID is for the answer's header, once it is known.
	peerSEID uint64
}

type digest [16]byte

// handler carries a request out, and returns the answer. If it fails, nothing has changed.
type handler func(*Server, context.Context, *request) ([]byte, error)

var handlers = map[uint8]handler{
	message.MsgTypeAssociationSetupRequest:     (*Server).setUpAssociation,
	message.MsgTypeAssociationUpdateRequest:    (*Server).updateAssociation,
	message.MsgTypeAssociationReleaseRequest:   (*Server).releaseAssociation,
	message.MsgTypeSessionEstablishmentRequest: (*Server).establish,
	message.MsgTypeSessionModificationRequest:  (*Server).modify,
	message.MsgTypeSessionDeletionRequest:      (*Server).delete,
	message.MsgTypePFDManagementRequest:        (*Server).decline,
	message.MsgTypeSessionSetDeletionRequest:   (*Server).decline,
}

func (s *Server) decline(context.Context, *request) ([]byte, error) {
	return nil, refuse(ie.CauseServiceNotSupported, "this kind of request is not supported")
}

func (s *Server) receive(ctx context.Context, e *endpoint) {
	buffer := make([]byte, 1<<16)
	for {
		size, from, err := e.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			s.take(ctx, bytes.Clone(buffer[:size]), netip.AddrPortFrom(from.Addr().Unmap(), from.Port()))
		}
	}
}

// send leaves a loss to the retransmission of the request.
func (s *Server) send(content []byte, to netip.AddrPort) {
	if e := s.endpoint.Load(); e != nil {
		if _, err := e.WriteToUDPAddrPort(content, to); err != nil {
			s.noisy.Warn().Err(err).Msg("cannot send a PFCP message")
		}
	}
}

// take does at once what needs no waiting, and starts the rest.
func (s *Server) take(ctx context.Context, content []byte, from netip.AddrPort) {
	now := s.state()
	if !now.PFCP.Allows(from.Addr()) {
		s.counters[fromStranger].Add(1)
		s.noisy.Warn().Stringer("from", from).Msg("PFCP from an address that is not in pfcp.peers")
		return
	}
	header, err := message.ParseHeader(content)
	switch {
	case err != nil:
		s.counters[malformed].Add(1)
	case header.Flags>>5 != version:
		if s.counters[malformed].Add(1); header.Type != message.MsgTypeVersionNotSupportedResponse {
			s.send(encode(message.MsgTypeVersionNotSupportedResponse, 0, header.SequenceNumber), from)
		}
	case handlers[header.Type] != nil && header.HasSEID() == isSessionMessage(header.Type):
		s.begin(
			ctx,
			&request{Header: header, from: from, digest: digestOf(content, from), size: len(content), peerSEID: senderSEID(header)},
		)
	default:
		s.counters[s.takeOther(now, header, len(content), from)].Add(1)
	}
}

// takeOther takes heartbeats and responses, which have no way to say what is wrong with them.
func (s *Server) takeOther(now *state, header *message.Header, size int, from netip.AddrPort) outcome {
	body, err := new(tree).parse(header, size)
	switch {
	case err != nil || header.HasSEID() != isSessionMessage(header.Type):
		return malformed
	case header.Type == message.MsgTypeHeartbeatRequest:
		// Its time stamp says nothing: some SMFs send the time of day.
		s.send(encode(message.MsgTypeHeartbeatResponse, 0, header.SequenceNumber, now.recoveryTimeStamp()), from)
		return accepted
	case s.requests.resolve(transaction{from.Addr(), header.Type, header.SequenceNumber}, body):
		return answered
	default:
		return unexpected
	}
}

func digestOf(content []byte, from netip.AddrPort) digest {
	var room [sha256.Size + 32]byte
	sum := sha256.Sum256(content)
	sender, _ := from.AppendBinary(append(room[:0], sum[:]...)) // which cannot fail
	sum = sha256.Sum256(sender)
	return digest(sum[:])
}

func (s *Server) begin(ctx context.Context, r *request) {
	var known []byte
	r.arrived = time.Now()
	switch r.turn, known = s.inbox.admit(r); {
	case known != nil:
		s.counters[repeated].Add(1)
		s.send(known, r.from)
	case r.turn == repeatUnderWay:
		s.counters[repeated].Add(1)
	case r.turn == nil:
		s.send(s.reject(r, refuse(ie.CausePFCPEntityInCongestion, "%d requests are under way", maxUnderWay)), r.from)
	default:
		select {
		case s.idleClerks <- r:
		default:
			s.tasks.Go(func() { s.clerk(ctx, r) })
		}
	}
}

// clerk serves requests for as long as they keep coming. That spares each the
// growing of a stack, and the memory for its IEs.
func (s *Server) clerk(ctx context.Context, r *request) {
	var memory tree
	for idle := time.NewTimer(clerkLinger); ; {
		s.conclude(ctx, r, &memory)
		idle.Reset(clerkLinger)
		select {
		case r = <-s.idleClerks:
		case <-idle.C:
			return
		}
	}
}

func (s *Server) conclude(ctx context.Context, r *request, memory *tree) {
	r.turn.await()
	answer, err := s.serve(ctx, r, memory)
	switch {
	case err == nil:
		s.counters[accepted].Add(1)
	case errors.Is(err, errUndecided) || ctx.Err() != nil:
		s.counters[undecided].Add(1)
		s.inbox.finish(r, nil)
		return
	default:
		answer = s.reject(r, err)
	}
	// A request that changed something is known again by what it changed.
	if err != nil {
		s.inbox.finish(r, answer)
	} else {
		s.inbox.finish(r, nil)
	}
	s.send(answer, r.from)
}

func (s *Server) serve(ctx context.Context, r *request, memory *tree) (answer []byte, err error) {
	// No request should panic, but one that does must not take the node's traffic with it.
	defer func() {
		if cause := recover(); cause != nil {
			s.counters[panicked].Add(1)
			s.noisy.Error().Interface("panic", cause).Bytes("stack", debug.Stack()).Msg("a PFCP request met a bug")
			err = errors.New("internal error")
		}
	}()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if r.body, err = memory.parse(r.Header, r.size); err != nil {
		if r.SEID != 0 {
			_, _ = s.find(ctx, r) // only for the SEID that the answer should have
		}
		return nil, err
	}
	return handlers[r.Type](s, ctx, r)
}

// answer starts with the IEs that every answer of its kind must have.
func (now *state) answer(r *request, cause uint8, elements ...*ie.IE) []byte {
	var nodeID, stamp *ie.IE
	if r.Type <= message.MsgTypeSessionEstablishmentRequest && r.Type != message.MsgTypePFDManagementRequest {
		nodeID = now.nodeID()
	}
	if r.Type == message.MsgTypeAssociationSetupRequest {
		stamp = now.recoveryTimeStamp()
	}
	return encode(r.Type+1, r.peerSEID, r.SequenceNumber, append([]*ie.IE{nodeID, ie.NewCause(cause), stamp}, elements...)...)
}

func (s *Server) reject(r *request, err error) []byte {
	why := &refusal{cause: ie.CauseSystemFailure}
	errors.As(err, &why)
	s.counters[rejected].Add(1)
	s.noisy.Warn().Stringer("from", r.from).Uint8("type", r.Type).Uint8("cause", why.cause).Err(err).Msg("PFCP request rejected")
	return s.state().answer(r, why.cause, why.detail)
}
