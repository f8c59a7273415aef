package grpcapi

import (
	"context"
	"net/netip"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/control/sessions"
	"github.com/bricks/bricks/internal/control/sessions/sessionstest"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// This file holds what the package's tests share.

// testCluster is a Controller with an in-memory RIB. The cluster has the nodes n0 and n1 in the
// region west, and n2 in the east. Node i is the home of slot i.
type testCluster struct {
	*Controller
	t     *testing.T
	store *surveyedRIB
	dead  failover.NodeSet // the nodes that do not serve
}

func newTestCluster(t *testing.T) *testCluster {
	c := &testCluster{t: t, store: &surveyedRIB{RIB: sessionstest.NewRIB(sessionstest.Cluster("west", "west", "east"))}}
	serving := func() failover.NodeSet { return c.store.Meta().Joined() &^ c.dead }
	c.Controller = New(c.store, sessions.NewManager(c.store, serving), serving)
	c.Attach(idleForwarder{})
	return c
}

// surveyedRIB adds the methods that only a Controller needs to the in-memory RIB.
type surveyedRIB struct {
	*sessionstest.RIB
	reports map[failover.Node]*ribpb.Report // each node's answer to a survey
}

func (r *surveyedRIB) Survey(context.Context) ribpartition.Survey {
	return ribpartition.Survey{Meta: r.Meta(), Reports: r.reports}
}

func (r *surveyedRIB) Verify(context.Context) ([]string, error) { return nil, nil }

// idleForwarder answers the one query that a Controller sends: it knows of no connections to services.
type idleForwarder struct{ link.Forwarder }

func (idleForwarder) Answer(link.Query) any { return link.ConnectionCounts{} }

// sessionOf returns a valid session for a UE, with only the required fields.
func sessionOf(ue string) *api.Session {
	return &api.Session{Ue: []string{ue}, Ran: "198.18.1.2", DownlinkTeid: 9}
}

// updateOf returns a request that sets the named fields of a session to their values in changes.
func updateOf(id string, changes *api.Session, fields ...string) *api.UpdateSessionRequest {
	changes.Id = id
	return &api.UpdateSessionRequest{Session: changes, UpdateMask: &fieldmaskpb.FieldMask{Paths: fields}}
}

// add adds a session that must be accepted.
func (c *testCluster) add(given *api.Session) *api.Session {
	c.t.Helper()
	added, err := c.AddSession(c.t.Context(), &api.AddSessionRequest{Session: given})
	if err != nil {
		c.t.Fatal(err)
	}
	return added
}

// addPFCPSession stores a session on n0 as an SMF would, with some framed routes, and returns its ID.
func (c *testCluster) addPFCPSession(id uint64, ue string, routes ...string) string {
	c.t.Helper()
	rules, err := apiconv.FromAPI(sessionOf(ue))
	if err != nil {
		c.t.Fatal(err)
	}
	rules.SetUplinkTEID(uint32(id))
	rules.Pfcp = &session.PFCPState{Seid: 1}
	for _, route := range routes {
		rules.Pdrs[0].Routes = append(rules.Pdrs[0].Routes, session.Route(netip.MustParsePrefix(route)))
	}
	record, err := c.sessions.Encode(&session.Compiler{}, id, 0, rules)
	if err != nil {
		c.t.Fatal(err)
	}
	c.store.Put(record)
	return sessions.FormatID(id)
}

// get returns a session that must exist.
func (c *testCluster) get(id string) *api.Session {
	c.t.Helper()
	found, err := c.GetSession(c.t.Context(), &api.GetSessionRequest{By: &api.GetSessionRequest_Id{Id: id}})
	if err != nil {
		c.t.Fatal(err)
	}
	return found
}

// expectError checks an error's gRPC code, and that its message contains some text. The code OK stands for no error.
func expectError(t *testing.T, err error, code codes.Code, text string) {
	t.Helper()
	if got := status.Convert(err); got.Code() != code || !strings.Contains(got.Message(), text) {
		t.Errorf("got %v, want %v with %q", err, code, text)
	}
}
