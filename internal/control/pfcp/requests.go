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

// A request of ours is sent up to maxTries times, answerTimeout apart.
const (
	answerTimeout = 2 * time.Second
	maxTries      = 4
)

var errNoAnswer = errors.New("the SMF does not answer")

// requests is ours that wait for their responses.
type requests struct {
	mutex   sync.Mutex
	waiting map[transaction]*pending
}

// transaction names the response that a request waits for.
type transaction struct {
	from     netip.Addr
	kind     uint8
	sequence uint32
}

type pending struct {
	done     chan struct{}
	response group
	waiters  int // two nodes may be delivering the same report
}

func (rs *requests) join(t transaction) (p *pending, leave func()) {
	rs.mutex.Lock()
	defer rs.mutex.Unlock()
	if rs.waiting == nil {
		rs.waiting = map[transaction]*pending{}
	}
	if p = rs.waiting[t]; p == nil {
		p = &pending{done: make(chan struct{})}
		rs.waiting[t] = p
	}
	p.waiters++
	return p, func() {
		rs.mutex.Lock()
		defer rs.mutex.Unlock()
		if p.waiters--; p.waiters == 0 && rs.waiting[t] == p {
			delete(rs.waiting, t)
		}
	}
}

func (rs *requests) resolve(t transaction, response group) bool {
	rs.mutex.Lock()
	defer rs.mutex.Unlock()
	p := rs.waiting[t]
	if p != nil {
		delete(rs.waiting, t)
		p.response = response
		close(p.done)
	}
	return p != nil
}

// Sequence returns a number for a new request. Each node has a range of its own.
func (s *Server) Sequence() uint32 {
	const each = 1 << 24 / failover.MaxNodes
	return uint32(s.RIB.Self())*each + s.sequence.Add(1)%each
}

// ask sends a request once, from this node's socket.
func (s *Server) ask(ctx context.Context, to netip.AddrPort, content []byte) (group, error) {
	header, err := message.ParseHeader(content)
	if err != nil {
		return nil, err
	}
	p, leave := s.requests.join(transaction{to.Addr(), header.Type + 1, header.SequenceNumber})
	defer leave()
	if s.state().PFCP.Allows(to.Addr()) {
		s.send(content, to)
	}
	select {
	case <-p.done:
		return p.response, nil
	case <-time.After(answerTimeout):
		return nil, errNoAnswer
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// causeOf takes a response without a cause for a rejection.
func causeOf(response group) uint8 {
	if cause := response.find(ie.Cause); cause != nil && len(cause.Payload) > 0 && cause.Payload[0] != 0 {
		return cause.Payload[0]
	}
	return ie.CauseRequestRejected
}

// tell has whichever node holds the address send a request until it is answered.
func (s *Server) tell(ctx context.Context, association uint32, content []byte) (cause uint8, err error) {
	ctx, cancel := context.WithTimeout(ctx, maxTries*answerTimeout)
	defer cancel()
	for !s.state().hasEnded(association) {
		if holder := s.state().meta.Member(s.holder()); holder != nil {
			attempt, cancel := context.WithTimeout(ctx, answerTimeout*5/4)
			request := &pfcppb.SendRequest{Association: association, Message: content}
			response, _ := pfcppb.NewRelayClient(s.RIB.Connection(holder)).Send(attempt, request)
			if cancel(); response.GetCause() != 0 {
				return uint8(response.Cause), nil
			}
		}
		if !pause.For(ctx, 2*holderInterval) {
			break
		}
	}
	return 0, errNoAnswer
}
