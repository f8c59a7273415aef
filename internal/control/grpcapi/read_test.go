package grpcapi

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
)

func TestGettingASession(t *testing.T) {
	byID := func(id string) *api.GetSessionRequest {
		return &api.GetSessionRequest{By: &api.GetSessionRequest_Id{Id: id}}
	}
	byUE := func(ue string) *api.GetSessionRequest {
		return &api.GetSessionRequest{By: &api.GetSessionRequest_Ue{Ue: ue}}
	}
	c := newTestCluster(t)
	id := c.add(sessionOf("2001:db8:0:1::/64")).Id
	for _, test := range []struct {
		request *api.GetSessionRequest
		down    bool
		code    codes.Code
		text    string
	}{
		{request: byID(id)},
		{request: byUE("2001:db8:0:1::99")},
		{request: byID("c3"), code: codes.NotFound, text: "there is no session 00000000000000c3"},
		{request: byUE("100.64.0.9"), code: codes.NotFound, text: "no session has the address 100.64.0.9"},
		{request: byUE("nonsense"), code: codes.InvalidArgument, text: "not an IP address"},
		{request: &api.GetSessionRequest{}, code: codes.InvalidArgument, text: "not a session ID"},
		{request: byID(id), down: true, code: codes.Unavailable},
		{request: byUE("100.64.0.9"), down: true, code: codes.Unavailable},
	} {
		c.store.Down = test.down
		got, err := c.GetSession(t.Context(), test.request)
		expectError(t, err, test.code, test.text)
		if err == nil && got.Id != id {
			t.Errorf("%v: got %v", test.request, got)
		}
	}
}

func TestASessionIsShownWithTheLatestUsageThatCanBeSaved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestCluster(t)
		id := c.addPFCPSession(0xb2, "100.64.0.2")
		counts := ribpartition.TallyOf([]uint64{session.UpBytes: 100})
		c.store.Inspect = func(ctx context.Context, node string, _, _ any) error { // each node saves 100 bytes
			source := uint64(c.store.Meta().Named(node).Index)
			_, err := c.store.Add(ctx, ribpartition.Addition{Source: source, Sequence: 1, IDs: []uint64{0xb2}, Amounts: [][]byte{counts}})
			return err
		}
		if got := c.get(id); got.Usage.UplinkBytes != 300 || len(got.Pfcp.Pdrs) != 2 {
			t.Errorf("got %v, want 300 bytes and two PDRs", got)
		}
		c.store.Inspect = func(context.Context, string, any, any) error { return errors.New("cannot save") }
		if got := c.get(id); got.Usage.UplinkBytes != 300 {
			t.Errorf("while no node can save: got %v", got.Usage)
		}
		time.Sleep(time.Minute) // on synctest's simulated clock, so that the attempts to save run out
	})
}

// listStream counts the sessions that ListSessions sends.
type listStream struct {
	api.Sessions_ListSessionsServer
	count int
}

func (s *listStream) Context() context.Context { return context.Background() }

func (s *listStream) Send(response *api.ListSessionsResponse) error {
	s.count += len(response.Sessions)
	return nil
}

func TestListingTheSessionsOfAHandler(t *testing.T) {
	c := newTestCluster(t)
	for i := range 12 { // four on each node
		c.add(sessionOf(fmt.Sprint("100.64.0.", i+1)))
	}
	for _, test := range []struct {
		node string
		dead failover.NodeSet
		want int
		code codes.Code
	}{
		{node: "", want: 12},
		{node: "n1", want: 4},
		{node: "n1", dead: failover.SetOf(0), want: 8}, // it stands in for n0
		{node: "n0", dead: failover.SetOf(0), want: 0},
		{node: "n9", code: codes.InvalidArgument},
	} {
		c.dead = test.dead
		var stream listStream
		expectError(t, c.ListSessions(&api.ListSessionsRequest{Node: test.node}, &stream), test.code, "")
		if stream.count != test.want {
			t.Errorf("%+v: got %d sessions", test, stream.count)
		}
	}
}
