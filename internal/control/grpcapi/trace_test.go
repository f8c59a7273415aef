package grpcapi

import (
	"slices"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/inspectpb"
	"github.com/bricks/bricks/internal/dataplane/link"
)

func TestWhereATracedPacketEnds(t *testing.T) {
	// answer returns a node's answer about one key. sessionID is 0 if the node's FIB lacks the key.
	answer := func(current bool, steersTo string, sessionID uint64) *inspectpb.ProbeResponse {
		return &inspectpb.ProbeResponse{
			Current: current, Answers: []*inspectpb.ProbeResponse_Answer{{SteersTo: steersTo, Session: sessionID}},
		}
	}
	toN1, hasSession := answer(true, "n1", 0), answer(true, "n1", 42)
	for _, test := range []struct {
		name         string
		n0, n1       *inspectpb.ProbeResponse // the packet enters at n0
		routeFollows bool
		endsAt, drop string
	}{
		{"the handler has the session", toN1, hasSession, false, "n1", ""},
		{"the ingress node is silent", nil, hasSession, false, "", ""},
		{"the handler is silent", toN1, nil, false, "n1", ""},
		{"the ingress node is behind", answer(false, "n1", 0), hasSession, false, "n0", link.DropNotCurrent.String()},
		{"the handler is behind", toN1, answer(false, "n1", 42), false, "n1", link.DropNotCurrent.String()},
		{"the slot has no handler", answer(true, "", 0), hasSession, false, "n0", link.DropNoHandler.String()},
		{"the nodes disagree", toN1, answer(true, "n0", 0), false, "n1", link.DropMisrouted.String()},
		{"no session has the key", toN1, toN1, false, "n1", link.DropUnknownSession.String()},
		{"a framed route takes the packet", toN1, toN1, true, "n1", ""},
	} {
		got := probeResults{"n0": test.n0, "n1": test.n1}.follow("n0", 0, test.routeFollows)
		if got.EndsAt != test.endsAt || got.Drop != test.drop {
			t.Errorf("%s: got %v, want it to end at %q with drop %q", test.name, got, test.endsAt, test.drop)
		}
	}
}

func TestWhichSessionAndKeysATraceShows(t *testing.T) {
	c := newTestCluster(t)
	wide, narrow := c.addPFCPSession(1, "100.64.0.1", "10.0.0.0/8"), c.addPFCPSession(2, "100.64.0.2", "10.1.0.0/16")
	byID := func(id string) *api.Subscriber { return &api.Subscriber{By: &api.Subscriber_Id{Id: id}} }
	at := func(address, instance string) *api.Subscriber {
		return &api.Subscriber{By: &api.Subscriber_Address{Address: address}, NetworkInstance: instance}
	}
	c.store.Meta().Settings["network_instances"] = "corp=100"
	for _, test := range []struct {
		request *api.Subscriber
		down    bool // the RIB is unavailable
		session string
		keys    []string // sorted
		code    codes.Code
	}{
		{request: byID(wide), session: wide, keys: []string{"TEID 1", "address 100.64.0.1", "route 10.0.0.0/8"}},
		{request: at("100.64.0.1", ""), session: wide, keys: []string{"TEID 1", "address 100.64.0.1"}},
		{request: at("10.2.0.1", ""), session: wide, keys: []string{"TEID 1", "address 10.2.0.1", "route 10.0.0.0/8"}},
		{request: at("10.1.0.1", ""), session: narrow, keys: []string{"TEID 2", "address 10.1.0.1", "route 10.1.0.0/16"}},
		{request: at("100.64.0.9", ""), keys: []string{"address 100.64.0.9"}},
		{request: at("100.64.0.1", "corp"), keys: []string{"address 100.64.0.1"}},
		{request: at("100.64.0.1", ""), down: true, keys: []string{"address 100.64.0.1"}},
		{request: byID(wide), down: true, code: codes.Unavailable},
		{request: byID("c3"), code: codes.NotFound},
		{request: at("nonsense", ""), code: codes.InvalidArgument},
		{request: at("100.64.0.1", "other"), code: codes.InvalidArgument},
	} {
		c.store.Down = test.down
		trace, err := c.Trace(t.Context(), test.request)
		expectError(t, err, test.code, "")
		if err != nil {
			continue
		}
		var keys []string
		for _, way := range trace.Ways {
			keys = append(keys, way.Key)
		}
		slices.Sort(keys)
		if trace.Session.GetId() != test.session || !slices.Equal(keys, test.keys) || (trace.Problem != "") != test.down {
			t.Errorf("%v: got session %q, keys %q and problem %q", test.request, trace.Session.GetId(), keys, trace.Problem)
		}
		if _, certain, err := c.CaptureFilter(t.Context(), test.request); err != nil || certain == test.down {
			t.Errorf("%v: the capture filter is certain: %v, with error %v", test.request, certain, err)
		}
	}
}
