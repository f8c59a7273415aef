package grpcapi

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/sessions/sessionstest"
	"github.com/bricks/bricks/ribpartition"
)

// addWrite returns a write that adds a valid session for a UE, with the fields of extra on top.
func addWrite(ue string, extra *api.Session) *api.Write {
	given := sessionOf(ue)
	proto.Merge(given, extra)
	return &api.Write{Kind: &api.Write_Add{Add: &api.AddSessionRequest{Session: given}}}
}

func updateWrite(id string, changes *api.Session, fields ...string) *api.Write {
	return &api.Write{Kind: &api.Write_Update{Update: updateOf(id, changes, fields...)}}
}

func deleteWrite(id string) *api.Write {
	return &api.Write{Kind: &api.Write_Delete{Delete: &api.DeleteSessionRequest{Id: id}}}
}

func TestABadWriteGetsItsCodeAndChangesNothing(t *testing.T) {
	const apiID, pfcpID, freeID = "00000000000000a1", "00000000000000b2", "00000000000000c3"
	const apiUE, pfcpUE, freeUE = "100.64.0.1", "100.64.0.2", "100.64.0.3"
	const invalid, precondition, exists = codes.InvalidArgument, codes.FailedPrecondition, codes.AlreadyExists
	type fields = api.Session
	for _, test := range []struct {
		write *api.Write
		code  codes.Code
		text  string
	}{
		{&api.Write{}, invalid, "must add, update or delete"},
		{&api.Write{Kind: &api.Write_Add{Add: &api.AddSessionRequest{}}}, invalid, "session is required"},
		{addWrite("nonsense", &fields{}), invalid, "is not an IP address"},
		{addWrite(freeUE, &fields{Id: "xyz"}), invalid, `"xyz" is not a session ID`},
		{addWrite(freeUE, &fields{Id: "0"}), invalid, `"0" is not a session ID`},
		{addWrite(freeUE, &fields{Node: "n9"}), invalid, "there is no node"},
		{addWrite(freeUE, &fields{Pfcp: &api.Control{}}), invalid, "only an SMF"},
		{addWrite(freeUE, &fields{Flows: []string{"udp/192.0.2.1:53/1"}}), precondition, "downlink_key: flow"},
		{addWrite(freeUE, &fields{Id: apiID}), exists, "session " + apiID + " exists"},
		{addWrite(freeUE, &fields{UplinkTeid: 7}), exists, "uplink TEID 7 belongs to session " + apiID},
		{addWrite(apiUE, &fields{}), exists, "address 100.64.0.1 belongs to session " + apiID},

		{&api.Write{Kind: &api.Write_Update{Update: &api.UpdateSessionRequest{}}}, invalid, "is not a session ID"},
		{updateWrite(freeID, &fields{}, "qfi"), codes.NotFound, "there is no session " + freeID},
		{updateWrite(apiID, &fields{}), invalid, "update_mask must name"},
		{updateWrite(apiID, &fields{}, "qfi", "standby"), invalid, "update_mask must name"},
		{updateWrite(apiID, &fields{}, "ran"), invalid, "ran is required"},
		{updateWrite(apiID, &fields{Region: "south"}, "region"), invalid, "no node is in region"},
		{updateWrite(apiID, sessionOf(pfcpUE), "ue"), exists, "address 100.64.0.2 belongs to session " + pfcpID},
		{updateWrite(pfcpID, &fields{Node: "n1"}, "node", "qfi"), precondition, "an SMF controls session " + pfcpID},

		{deleteWrite(""), invalid, "is not a session ID"},
		{deleteWrite(freeID), codes.NotFound, "there is no session " + freeID},
	} {
		t.Run(test.text, func(t *testing.T) {
			c := newTestCluster(t)
			c.add(addWrite(apiUE, &fields{Id: apiID, UplinkTeid: 7}).GetAdd().Session)
			c.addPFCPSession(0xb2, pfcpUE)
			before := c.store.Records()
			_, err := c.writeOne(t.Context(), "", test.write)
			expectError(t, err, test.code, test.text)
			if !reflect.DeepEqual(c.store.Records(), before) {
				t.Error("the stored sessions have changed")
			}
		})
	}
}

func TestAnOversizedBatchIsRefusedWhole(t *testing.T) {
	for _, test := range []struct {
		writes, requestIDBytes int
		want                   codes.Code
	}{
		{api.MaxBatch, 128, codes.OK},
		{api.MaxBatch + 1, 0, codes.InvalidArgument},
		{1, 129, codes.InvalidArgument},
	} {
		_, err := newTestCluster(t).Batch(t.Context(), &api.BatchRequest{
			RequestId: strings.Repeat("x", test.requestIDBytes), Writes: slices.Repeat([]*api.Write{{}}, test.writes),
		})
		expectError(t, err, test.want, "")
	}
}

func TestEachWriteOfABatchHasItsOwnResult(t *testing.T) {
	c := newTestCluster(t)
	updated, deleted := c.add(sessionOf("100.64.0.1")), c.add(sessionOf("100.64.0.2"))
	c.store.Meta().Settings["max_sessions"] = "4"
	rows := []struct {
		write *api.Write
		code  codes.Code
		ue    string // of the session in the result
	}{
		{updateWrite("xyz", &api.Session{}, "qfi"), codes.InvalidArgument, ""},
		{addWrite("100.64.0.3", &api.Session{}), codes.OK, "100.64.0.3"},
		{addWrite("bad", &api.Session{}), codes.InvalidArgument, ""},
		{updateWrite(updated.Id, &api.Session{Qfi: 5}, "qfi"), codes.OK, "100.64.0.1"},
		{addWrite("100.64.0.4", &api.Session{}), codes.OK, "100.64.0.4"},
		{addWrite("100.64.0.5", &api.Session{}), codes.ResourceExhausted, ""},
		{deleteWrite(deleted.Id), codes.OK, ""},
	}
	request := &api.BatchRequest{}
	for _, row := range rows {
		request.Writes = append(request.Writes, row.write)
	}
	response, err := c.Batch(t.Context(), request)
	if err != nil {
		t.Fatal(err)
	}
	for i, row := range rows {
		if got := response.Results[i]; codes.Code(got.Code) != row.code || strings.Join(got.Session.GetUe(), "") != row.ue {
			t.Errorf("write %d: got %v, want %v and UE %q", i, got, row.code, row.ue)
		}
	}
	if count := len(c.store.Records()); count != 3 {
		t.Errorf("%d sessions are stored, want 3", count)
	}
}

func TestTheChosenIDAndTEIDAreInTheShardOfTheUE(t *testing.T) {
	c := newTestCluster(t)
	for i := range 30 {
		c.add(sessionOf(fmt.Sprint("100.64.0.", i+1)))
	}
	shards := len(c.store.Meta().Shards)
	for id, record := range c.store.Records() {
		for position, key := range record.Keys() {
			if key.Part(shards) != ribpartition.ShardOf(id, shards) {
				t.Errorf("key %d of session %x is in another shard", position, id)
			}
		}
	}
}

func TestAChosenIDOrTEIDThatIsTakenIsDrawnAgain(t *testing.T) {
	const requestID, ue = "request", "100.64.0.1"
	// The same request draws the same numbers on a cluster with the same seed.
	drawn, err := newTestCluster(t).writeOne(t.Context(), requestID, addWrite(ue, &api.Session{}))
	if err != nil {
		t.Fatal(err)
	}
	for _, taken := range []*api.Session{{Id: drawn.Id}, {UplinkTeid: drawn.UplinkTeid}} {
		c := newTestCluster(t)
		c.add(addWrite("100.64.0.2", taken).GetAdd().Session)
		got, err := c.writeOne(t.Context(), requestID, addWrite(ue, &api.Session{}))
		if err != nil || got.Id == drawn.Id || got.UplinkTeid == drawn.UplinkTeid {
			t.Errorf("with %v taken: got %v, %v", taken, got, err)
		}
	}
}

func TestARepeatedRequestTakesEffectOnce(t *testing.T) {
	const id = "00000000000000a1"
	for _, test := range []struct {
		name         string
		write        *api.Write
		between      *api.Write // another client's write, before the repeat
		wantSessions int
	}{
		{name: "an add that fills the cluster", write: addWrite("100.64.0.2", &api.Session{}), wantSessions: 2},
		{name: "an add, with room to spare", write: addWrite("100.64.0.2", &api.Session{}), between: deleteWrite(id), wantSessions: 1},
		{name: "a delete", write: deleteWrite(id)},
		{name: "an update of a session that is deleted since", write: updateWrite(id, &api.Session{}, "qfi"), between: deleteWrite(id)},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := newTestCluster(t)
			c.store.Meta().Settings["max_sessions"] = "2"
			c.add(addWrite("100.64.0.1", &api.Session{Id: id}).GetAdd().Session)
			c.store.Inject(sessionstest.AnswerLost)
			_, err := c.writeOne(t.Context(), "request", test.write)
			expectError(t, err, codes.Unavailable, "safe to retry")
			if test.between != nil {
				_, err = c.writeOne(t.Context(), "", test.between)
				expectError(t, err, codes.OK, "")
			}
			got, err := c.writeOne(t.Context(), "request", test.write)
			expectError(t, err, codes.OK, "")
			if count := len(c.store.Records()); count != test.wantSessions {
				t.Errorf("%d sessions are stored, want %d", count, test.wantSessions)
			}
			if test.write.GetAdd() != nil && c.get(got.GetId()).UplinkTeid != got.UplinkTeid {
				t.Errorf("the repeat's answer %v is not what is stored", got)
			}
		})
	}
}

func TestARequestWithoutAnIDIsNoRepeat(t *testing.T) {
	c := newTestCluster(t)
	c.add(sessionOf("100.64.0.1"))
	_, err := c.AddSession(t.Context(), &api.AddSessionRequest{Session: sessionOf("100.64.0.1")})
	expectError(t, err, codes.AlreadyExists, "address 100.64.0.1")
}

func TestAnUpdateChangesOnlyTheFieldsInItsMask(t *testing.T) {
	type fields = api.Session
	for _, test := range []struct {
		name    string
		changes *api.Session
		mask    []string
		want    func(*api.Session) // turns the session as it was added into the expected result
	}{
		{
			"a handover", &fields{Ran: "198.18.1.3", DownlinkTeid: 10, Qfi: 1}, []string{"ran", "downlink_teid"},
			func(s *fields) { s.Ran, s.DownlinkTeid = "198.18.1.3", 10 },
		},
		{"an unset field is cleared", &fields{}, []string{"qfi"}, func(s *fields) { s.Qfi = 0 }},
		{
			"a move to a node drops the region", &fields{Node: "n2"}, []string{"node"},
			func(s *fields) { s.Home, s.Node, s.Standby, s.Region = "n2", "n2", "n0", "" },
		},
		{
			"a move to another region", &fields{Region: "east"}, []string{"region"},
			func(s *fields) { s.Home, s.Node, s.Standby, s.Region = "n2", "n2", "n0", "east" },
		},
		{"an empty node unpins in place", &fields{}, []string{"node"}, func(s *fields) { s.Region, s.Pinned = "", new(false) }},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := newTestCluster(t)
			want := c.add(addWrite("100.64.0.1", &fields{Qfi: 5, Imsi: "001010123456789", Region: "west"}).GetAdd().Session)
			test.want(want)
			got, err := c.UpdateSession(t.Context(), updateOf(want.Id, test.changes, test.mask...))
			stored := c.get(want.Id)
			stored.Usage = nil
			if err != nil || !proto.Equal(got, want) || !proto.Equal(stored, want) {
				t.Errorf("got %v and %v, stored %v, want %v", got, err, stored, want)
			}
		})
	}
}

func TestAPFCPSessionCanBeMoved(t *testing.T) {
	c := newTestCluster(t)
	id := c.addPFCPSession(0xb2, "100.64.0.2")
	_, err := c.UpdateSession(t.Context(), updateOf(id, &api.Session{Region: "east"}, "region"))
	if got := c.get(id); err != nil || got.Node != "n2" || !got.GetPinned() || got.Pfcp == nil || got.UplinkTeid != 0xb2 {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestAnUpdateIsRetriedWhileOthersChangeTheSession(t *testing.T) {
	for conflicts, want := range map[int]codes.Code{1: codes.OK, maxRetries: codes.OK, maxRetries + 1: codes.Aborted} {
		c := newTestCluster(t)
		added := c.add(sessionOf("100.64.0.1"))
		c.store.BeforeWrite = func() {
			for _, record := range c.store.Records() {
				if conflicts > 0 {
					c.store.Put(record.MovedTo(2))
				}
			}
			conflicts--
		}
		got, err := c.UpdateSession(t.Context(), updateOf(added.Id, &api.Session{Qfi: 5}, "qfi"))
		expectError(t, err, want, "")
		if err == nil && (got.Qfi != 5 || got.Node != "n2") {
			t.Errorf("got %v, want both the update and the concurrent move", got)
		}
	}
}

func TestWithoutAQuorumEveryWriteIsUnavailable(t *testing.T) {
	c := newTestCluster(t)
	id := c.add(sessionOf("100.64.0.1")).Id
	c.store.Down = true
	for _, write := range []*api.Write{addWrite("100.64.0.2", &api.Session{}), updateWrite(id, &api.Session{}, "qfi"), deleteWrite(id)} {
		_, err := c.writeOne(t.Context(), "", write)
		expectError(t, err, codes.Unavailable, "safe to retry")
	}
}
