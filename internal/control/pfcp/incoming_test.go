package pfcp

import (
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/wmnsk/go-pfcp/message"
)

var smf = netip.MustParseAddrPort("192.0.2.1:8805")

// requestFrom returns a request as it arrives. Equal arguments give a retransmission.
func requestFrom(from netip.AddrPort, seid uint64, sequence uint32) *request {
	datagram := encode(message.MsgTypeSessionModificationRequest, seid, sequence)
	return newRequest(&message.Header{SEID: seid, SequenceNumber: sequence}, datagram, from)
}

// checkAdmit passes a request to admit, and returns the request.
func checkAdmit(t *testing.T, in *incomingRequests, r *request, want admission, wantResponse string) *request {
	t.Helper()
	got, response := in.admit(r)
	if got != want || string(response) != wantResponse {
		t.Fatalf("request %d: got admission %d with %q, want %d with %q", r.SequenceNumber, got, response, want, wantResponse)
	}
	return r
}

func TestRetransmissions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // whose clock skips the sleeps
		var in incomingRequests
		original := checkAdmit(t, &in, requestFrom(smf, 7, 1), admitted, "")
		checkAdmit(t, &in, requestFrom(smf, 7, 1), alreadyInProgress, "")
		in.finish(original, []byte("rejected"))
		if in.busy() {
			t.Error("a request is still in progress")
		}

		time.Sleep(cachedResponseLife - time.Second)
		checkAdmit(t, &in, requestFrom(smf, 7, 1), alreadyAnswered, "rejected")
		checkAdmit(t, &in, requestFrom(smf, 7, 2), admitted, "")
		checkAdmit(t, &in, requestFrom(netip.AddrPortFrom(smf.Addr(), 9000), 7, 1), admitted, "")

		time.Sleep(time.Second)
		again := checkAdmit(t, &in, requestFrom(smf, 7, 1), admitted, "")
		in.finish(again, nil)
		checkAdmit(t, &in, requestFrom(smf, 7, 1), admitted, "")
	})
}

func TestANewAssociationForgetsOnlyItsOwnResponses(t *testing.T) {
	var in incomingRequests
	other := netip.MustParseAddrPort("192.0.2.2:8805")
	for _, from := range []netip.AddrPort{smf, other} {
		in.finish(checkAdmit(t, &in, requestFrom(from, 7, 1), admitted, ""), []byte("rejected"))
	}
	in.forgetPeer(smf.Addr())
	checkAdmit(t, &in, requestFrom(smf, 7, 1), admitted, "")
	checkAdmit(t, &in, requestFrom(other, 7, 1), alreadyAnswered, "rejected")
}

func TestTheResponseCacheKeepsTwoGenerations(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // whose clock stands still, so that only size ends a generation
		var in incomingRequests
		for sequence := range uint32(2*maxCachedResponses + 1) {
			in.finish(checkAdmit(t, &in, requestFrom(smf, 0, sequence), admitted, ""), []byte("rejected"))
		}
		checkAdmit(t, &in, requestFrom(smf, 0, maxCachedResponses-1), admitted, "")
		checkAdmit(t, &in, requestFrom(smf, 0, maxCachedResponses), alreadyAnswered, "rejected")
	})
}

func TestCongestion(t *testing.T) {
	var in incomingRequests
	var last *request
	for sequence := range uint32(maxInProgress) {
		last = checkAdmit(t, &in, requestFrom(smf, 0, sequence), admitted, "")
	}
	checkAdmit(t, &in, requestFrom(smf, 0, maxInProgress), congested, "")
	checkAdmit(t, &in, requestFrom(smf, 0, 0), alreadyInProgress, "")
	in.finish(last, nil)
	checkAdmit(t, &in, requestFrom(smf, 0, maxInProgress), admitted, "")
}

func TestRequestsForOneSessionAreServedInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var in incomingRequests
		var served []uint32 // the sequence numbers, in the order in which the requests finish
		finished := make(chan uint32)
		// Each request takes less time than the one before it, so it would overtake if it could.
		for i, seid := range []uint64{7, 7, 7, 8, 0, 0} {
			r := checkAdmit(t, &in, requestFrom(smf, seid, uint32(i)), admitted, "")
			go func() {
				r.turn.wait()
				time.Sleep(time.Duration(10-i) * time.Second)
				in.finish(r, nil)
				finished <- r.SequenceNumber
			}()
		}
		for range 6 {
			served = append(served, <-finished)
		}
		if want := [...]uint32{5, 4, 3, 0, 1, 2}; [6]uint32(served) != want {
			t.Errorf("the requests finished in the order %v, want %v", served, want)
		}
		if len(in.lastTurn) != 0 {
			t.Errorf("%d sessions still have a queue", len(in.lastTurn))
		}
	})
}
