package grpcapi

import (
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/control/sessions/sessionstest"
	"github.com/bricks/bricks/internal/session"
)

func TestChangingASetting(t *testing.T) {
	for _, test := range []struct {
		name, value string
		conflict    bool // a node has joined with the address of the cluster's one service
		code        codes.Code
		text        string
	}{
		{name: "max_sessions", value: "5"},
		{name: "max_sessions", value: "5", conflict: true},
		{name: "max_sessions", value: "many", code: codes.InvalidArgument, text: "give a whole number"},
		{name: "colour", value: "red", code: codes.InvalidArgument, text: "there is no setting"},
		{name: "shards", value: "2", code: codes.InvalidArgument, text: "shards is fixed"},
		{name: "protected", value: "198.18.3.0/24", code: codes.FailedPrecondition, text: "could not reach the service"},
		{name: "gtpu_addresses", value: "198.18.3.1", code: codes.FailedPrecondition, text: "one of the cluster's own addresses"},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := newTestCluster(t)
			if _, err := c.SetService(t.Context(), serviceRequest("198.18.3.1", "198.18.2.2")); err != nil {
				t.Fatal(err)
			}
			if test.conflict {
				c.store.Meta().Members[2].Profile.CoreAddresses = []string{"198.18.3.1"}
			}
			_, err := c.ChangeSettings(t.Context(), &api.ChangeSettingsRequest{Settings: map[string]string{test.name: test.value}})
			expectError(t, err, test.code, test.text)
			if stored := c.store.Meta().Settings[test.name] == test.value; stored != (test.code == codes.OK) {
				t.Errorf("the value is stored: %v", stored)
			}
		})
	}
}

func TestEndingAnAssociation(t *testing.T) {
	for _, test := range []struct {
		nodeID string
		fault  sessionstest.Fault
		code   codes.Code
		ended  int
	}{
		{"smf1", sessionstest.NoFault, codes.OK, 1},
		{"smf1", sessionstest.AnswerLost, codes.OK, 1}, // the edit runs again, and no longer finds the SMF
		{"smf1", sessionstest.RequestLost, codes.Unavailable, 0},
		{"smf9", sessionstest.NoFault, codes.NotFound, 0},
	} {
		c := newTestCluster(t)
		_, err := c.sessions.ChangeAssociations(t.Context(), func(table *session.AssociationTable) error {
			table.Associations = []*session.Association{{Number: 1, NodeId: "smf1"}, {Number: 2, NodeId: "smf2"}}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
		c.store.Inject(test.fault)
		_, err = c.EndAssociation(t.Context(), &api.EndAssociationRequest{NodeId: test.nodeID})
		expectError(t, err, test.code, "")
		table := session.DecodeAssociationTable(c.store.Meta().Annex)
		if int(table.Ended) != test.ended || len(table.Associations) != 2-test.ended || table.Numbered(2) == nil {
			t.Errorf("%+v: the table is %v", test, table)
		}
	}
}
