package smf

import (
	"hash/maphash"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

var (
	accepted = Encode(ie.NewCause(ie.CauseRequestAccepted))
	notFound = Encode(ie.NewCause(ie.CauseSessionContextNotFound))
)

// serve answers a request from the gateway. A retransmitted request gets the same answer again.
func (c *Client) serve(request *Message) {
	answer := c.answered.get(request.Raw)
	if answer == nil {
		if request.Type != message.MsgTypeHeartbeatRequest && c.options.OnReport != nil {
			c.options.OnReport(request)
		}
		answer = c.buildAnswer(request)
		c.answered.put(request.Raw, answer)
	}
	_ = c.Write(answer) // if this fails, the gateway retransmits
}

// buildAnswer accepts every request, except a report for a session that the client does not know.
func (c *Client) buildAnswer(request *Message) []byte {
	reply := func(seid uint64, parts ...Elements) []byte {
		return Marshal(request.Type+1, seid, request.Sequence, parts...)
	}
	switch request.Type {
	case message.MsgTypeHeartbeatRequest:
		return reply(0, c.stamp)
	case message.MsgTypeAssociationSetupRequest:
		return reply(0, c.nodeID, accepted, c.stamp)
	case message.MsgTypeSessionReportRequest:
		if seid, known := c.gatewaySEIDs[request.SEID]; known {
			return reply(seid, accepted)
		}
		return reply(0, notFound)
	default:
		return reply(0, c.nodeID, accepted)
	}
}

// answerLifetime is the least time that an answer is cached. It outlasts any gateway's retransmissions.
const answerLifetime = time.Minute

// answerCache holds the answers to recent requests. It recognises a retransmission by its bytes,
// not its sequence number, so a gateway that restarts its numbering still gets fresh answers.
type answerCache struct {
	seed        maphash.Seed
	recent, old map[uint64][]byte // two generations of answers, by the request's hash
	since       time.Time         // when recent was started
}

// get returns the cached answer to a request, or nil.
func (a *answerCache) get(request []byte) []byte {
	key := maphash.Bytes(a.seed, request)
	if answer := a.recent[key]; answer != nil {
		return answer
	}
	return a.old[key]
}

func (a *answerCache) put(request, answer []byte) {
	if time.Since(a.since) > answerLifetime {
		a.recent, a.old = map[uint64][]byte{}, a.recent
		a.since = time.Now()
	}
	a.recent[maphash.Bytes(a.seed, request)] = answer
}
