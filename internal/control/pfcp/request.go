package pfcp

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"net/netip"
	"runtime/debug"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// requestTimeout is how long a request may wait for a quorum. The SMF should still be listening after that time:
// Open5GS gives up after 7.5 s.
const requestTimeout = 7 * time.Second

// errUndecided means that the result of a write is unknown. The request gets no response, because neither acceptance
// nor rejection would be true. A retransmission of the request may learn the result.
var errUndecided = errors.New("the change may or may not take effect")

// request is a request message from an SMF.
type request struct {
	*message.Header
	from    netip.AddrPort
	digest  digest
	size    int    // of the whole message, in bytes
	body    ieList // set once the message is decoded
	arrived time.Time
	turn    *turn // the request's place among those for its session; set when it is admitted
	// smfSEID is the SMF's SEID for the response's header. It is 0 until it is known (TS 29.244, 7.2.2.4.2).
	smfSEID uint64
}

// newRequest returns the request for a datagram whose header is parsed. The IEs are decoded later.
func newRequest(header *message.Header, datagram []byte, from netip.AddrPort) *request {
	return &request{Header: header, from: from, digest: digestOf(datagram, from), size: len(datagram), smfSEID: senderSEID(header)}
}

// digest is a hash of a message and of its sender's address and port. A retransmission repeats
// every byte (TS 29.244, 6.4), so it has the same digest as the original.
type digest [16]byte

// digestOf returns the digest of a message from a sender.
func digestOf(datagram []byte, from netip.AddrPort) digest {
	var buffer [sha256.Size + 32]byte
	sum := sha256.Sum256(datagram)
	sumAndSender, _ := from.AppendBinary(append(buffer[:0], sum[:]...)) // AppendBinary cannot fail
	sum = sha256.Sum256(sumAndSender)
	return digest(sum[:])
}

// shortDigest returns the part of the digest by which the cluster remembers the request.
func (r *request) shortDigest() uint64 { return binary.BigEndian.Uint64(r.digest[:]) }

// receipt returns the entry in which the RIB (the session store) keeps the request's response for
// retransmissions. The receipt's ID is the same on every node, so any node recognises a retransmission, until the
// SMF sets up its association again.
func (r *request) receipt(association *session.Association) *ribpb.Receipt {
	return &ribpb.Receipt{Id: r.shortDigest() + uint64(association.Setup), Time: time.Now().Unix()}
}

// procedure carries out one type of request, and returns the encoded response.
// If it fails with any error but errUndecided, nothing has changed.
type procedure func(*Server, context.Context, *request) (response []byte, err error)

// procedures holds the procedure for each message type (TS 29.244, 7.3).
var procedures = map[uint8]procedure{
	message.MsgTypeAssociationSetupRequest:     (*Server).setUpAssociation,
	message.MsgTypeAssociationUpdateRequest:    (*Server).updateAssociation,
	message.MsgTypeAssociationReleaseRequest:   (*Server).releaseAssociation,
	message.MsgTypeSessionEstablishmentRequest: (*Server).establishSession,
	message.MsgTypeSessionModificationRequest:  (*Server).modifySession,
	message.MsgTypeSessionDeletionRequest:      (*Server).deleteSession,
	message.MsgTypePFDManagementRequest:        (*Server).rejectUnsupported,
	message.MsgTypeSessionSetDeletionRequest:   (*Server).rejectUnsupported,
}

// rejectUnsupported is the procedure for the requests that the cluster knows but does not support.
func (s *Server) rejectUnsupported(context.Context, *request) ([]byte, error) {
	return nil, reject(ie.CauseServiceNotSupported, "this kind of request is not supported")
}

// serve waits for the earlier requests for r's session, carries r out, and sends the response.
func (s *Server) serve(ctx context.Context, r *request, ieDecoder *decoder) {
	r.turn.wait()
	response, err := s.runProcedure(ctx, r, ieDecoder)
	switch {
	case err == nil:
		s.count(outcomeAccepted)
		// An acceptance is not cached here: a retransmission is recognised by what the request stored.
		s.incoming.finish(r, nil)
		s.send(response, r.from)
	case errors.Is(err, errUndecided) || ctx.Err() != nil:
		s.count(outcomeUndecided)
		s.incoming.finish(r, nil)
	default:
		response = s.rejectRequest(r, err)
		s.incoming.finish(r, response)
		s.send(response, r.from)
	}
}

// runProcedure decodes a request's IEs, and runs its procedure within requestTimeout.
func (s *Server) runProcedure(ctx context.Context, r *request, ieDecoder *decoder) (response []byte, err error) {
	// No request should panic, but a panic must not end the process, which also forwards the node's traffic.
	defer func() {
		if cause := recover(); cause != nil {
			s.count(outcomePanic)
			s.sampledLog.Error().Interface("panic", cause).Bytes("stack", debug.Stack()).Msg("a PFCP request met a bug")
			err = errors.New("internal error")
		}
	}()
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	r.body, err = ieDecoder.decode(r.Header, r.size)
	if err != nil {
		if r.SEID != 0 {
			_, _ = s.findSession(ctx, r) // only to set r.smfSEID for the rejection
		}
		return nil, err
	}
	return procedures[r.Type](s, ctx, r)
}

// rejectRequest counts and logs a request's failure, and returns the response.
// An error that is not a rejection gets the cause "System failure".
func (s *Server) rejectRequest(r *request, err error) []byte {
	why := &rejection{cause: ie.CauseSystemFailure}
	errors.As(err, &why)
	s.count(outcomeRejected)
	s.sampledLog.Warn().Stringer("from", r.from).Uint8("type", r.Type).Uint8("cause", why.cause).Err(err).Msg("PFCP request rejected")
	return s.state().response(r, why.cause, why.detail)
}

// withRequestTimeout gives a call from a background task as much time as a request has.
func withRequestTimeout(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return call(ctx)
}
