package pfcp

import (
	"net/netip"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

func TestAResponseReachesThoseThatStillWait(t *testing.T) {
	var outgoing outgoingRequests
	key := responseKey{from: netip.MustParseAddr("192.0.2.1"), messageType: message.MsgTypeSessionReportResponse, sequence: 1}
	body := ieList{ie.NewCause(ie.CauseSessionContextNotFound)}

	_, giveUp := outgoing.expect(key)
	giveUp()
	if outgoing.complete(key, body) {
		t.Error("a response is awaited after its only waiter gave up")
	}

	_, giveUp = outgoing.expect(key)
	pending, stopWaiting := outgoing.expect(key)
	defer stopWaiting()
	giveUp()
	if !outgoing.complete(key, body) {
		t.Fatal("the second waiter was forgotten with the first")
	}
	<-pending.arrived
	if got := causeOf(pending.body); got != ie.CauseSessionContextNotFound {
		t.Errorf("the waiter got cause %d", got)
	}
	if outgoing.complete(key, body) {
		t.Error("a duplicate response is awaited")
	}
}

func TestAResponseWithoutACauseIsARejection(t *testing.T) {
	for name, body := range map[string]ieList{"no IE": nil, "an empty IE": {ie.New(ie.Cause, nil)}, "cause 0": {ie.NewCause(0)}} {
		if got := causeOf(body); got != ie.CauseRequestRejected {
			t.Errorf("%s gives cause %d", name, got)
		}
	}
}
