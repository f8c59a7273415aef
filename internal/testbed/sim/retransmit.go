package sim

import (
	"bytes"
	"cmp"
	"context"

	"github.com/wmnsk/go-pfcp/message"

	"github.com/bricks/bricks/internal/testbed/smf"
)

// AnsweredRequests are PFCP requests that a gateway has answered, kept to test its handling of
// retransmissions (TS 29.244 clause 6.4). Each would get a different answer if the gateway carried it out again.
type AnsweredRequests struct {
	client            *smf.Client
	requests, answers [][]byte
	remaining         *smf.Session // the session that is not deleted yet
}

// SendRequestsToRepeat establishes two extra sessions and deletes the second. It returns the first
// establishment and the deletion, with their answers.
func (s *SMF) SendRequestsToRepeat(ctx context.Context) (e *AnsweredRequests, err error) {
	e = &AnsweredRequests{client: s.client}
	var sessions [2]*smf.Session
	for i := range sessions {
		index := MaxSessions + idleUECount + i
		sessions[i] = profileOf(index, "ipv4").idleSession(s.client, index, 0)
		s.client.Complete(sessions[i])
		answer, err := e.sendAndKeep(ctx, message.MsgTypeSessionEstablishmentRequest, 0, s.client.Establishment(sessions[i]))
		if err == nil {
			err = sessions[i].Accept(answer)
		}
		if err != nil {
			return nil, err
		}
	}
	// An SMF that has gone on to delete a session does not repeat its establishment.
	e.requests, e.answers = e.requests[:1], e.answers[:1]
	e.remaining = sessions[0]
	_, err = e.sendAndKeep(ctx, message.MsgTypeSessionDeletionRequest, sessions[1].GatewaySEID, nil)
	return e, err
}

// sendAndKeep sends a request, and keeps the bytes of the request and of its answer.
func (e *AnsweredRequests) sendAndKeep(ctx context.Context, kind uint8, seid uint64, elements smf.Elements) (*smf.Message, error) {
	request := smf.Marshal(kind, seid, e.client.NextSequence(), elements)
	answer, err := e.client.Exchange(ctx, request)
	if err != nil {
		return nil, err
	}
	e.requests = append(e.requests, request)
	e.answers = append(e.answers, answer.Raw)
	return answer, answer.Err()
}

// Repeat sends the requests again, as if their answers had been lost, and counts the
// answers that are the same to the byte. Then it deletes the remaining session.
func (e *AnsweredRequests) Repeat(ctx context.Context) (repeated, same int, err error) {
	again := make([]*smf.Message, len(e.requests))
	if err := concurrently(ctx, len(again), outstandingRequests, func(ctx context.Context, i int) (err error) {
		again[i], err = e.client.Exchange(ctx, e.requests[i])
		return err
	}); err != nil {
		return 0, 0, err
	}
	for i, answer := range again {
		if bytes.Equal(answer.Raw, e.answers[i]) {
			same++
		}
	}
	e.remaining.GatewaySEID = cmp.Or(again[0].SenderSEID(), e.remaining.GatewaySEID)
	_, err = e.client.Delete(ctx, e.remaining)
	return len(again), same, err
}
