package clustertests

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli/client"
)

func TestLimitsRefuseClearly(t *testing.T) {
	g := upGateway(t, map[string]string{"max_sessions": "2"})
	refused := func(err error, code codes.Code, reason string) {
		t.Helper()
		if status.Code(err) != code || !strings.Contains(err.Error(), reason) {
			t.Errorf("got %v, want %v with %q", err, code, reason)
		}
	}
	_, err := g.Batch(bounded(t), &api.BatchRequest{Writes: slices.Repeat([]*api.Write{client.Delete("1")}, api.MaxBatch+1)})
	refused(err, codes.InvalidArgument, "10000 writes")
	_, err = g.AddSession(bounded(t), &api.AddSessionRequest{Session: &api.Session{Region: strings.Repeat("x", api.MaxMessageSize)}})
	refused(err, codes.ResourceExhausted, fmt.Sprint(api.MaxMessageSize))

	request := func(id, ue string) *api.AddSessionRequest {
		return &api.AddSessionRequest{RequestId: id, Session: &api.Session{Ue: []string{ue}, Ran: "198.18.1.2", DownlinkTeid: 1}}
	}
	first, err := g.AddSession(bounded(t), request("first", "100.64.0.1"))
	check(t, err)
	last := establishment(g.smf, 2, ueAt("100.64.0.2"))
	check(t, g.exchange(last).Err())
	g.verify() // so that every node has heard of both sessions

	_, err = g.AddSession(bounded(t), request("third", "100.64.0.3"))
	refused(err, codes.ResourceExhausted, "max_sessions")
	if answer := g.exchange(establishment(g.smf, 4, ueAt("100.64.0.4"))); answer.Cause() != ie.CauseNoResourcesAvailable {
		t.Errorf("an SMF's session beyond the limit got %v", answer.Err())
	}

	// A repeat of a request that was accepted does not count as another session.
	if again, err := g.AddSession(bounded(t), request("first", "100.64.0.1")); again.GetId() != first.Id {
		t.Errorf("the repeat got %v, %v", again, err)
	}
	check(t, g.exchange(last).Err())
	g.bricksctl("session", "move", first.Id, "--node", first.Standby).ok()

	g.bricksctl("session", "delete", first.Id).ok()
	g.add("100.64.0.3").ok()
	g.add("100.64.0.5").fails("max_sessions")
	g.bricksctl("settings", "set", "max_sessions=1").ok()
	if sessions := stored(t, g.Client); len(sessions) != 2 {
		t.Errorf("a lower limit left %v", sessions)
	}
}
