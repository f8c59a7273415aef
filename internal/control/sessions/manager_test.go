package sessions

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/sessions/sessionstest"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
)

// testCluster is a Manager with an in-memory RIB. Its nodes are n0, n1 and so on, and node i is the home of slot i.
type testCluster struct {
	*Manager
	t     *testing.T
	store *sessionstest.RIB
	dead  failover.NodeSet // the nodes that do not serve
	added uint32           // how many sessions addSessions has made
}

// newTestCluster returns a cluster without sessions, with one node in each of the given regions.
func newTestCluster(t *testing.T, regions ...string) *testCluster {
	c := &testCluster{t: t, store: sessionstest.NewRIB(sessionstest.Cluster(regions...))}
	c.Manager = NewManager(c.store, func() failover.NodeSet { return c.store.Meta().Joined() &^ c.dead })
	return c
}

// addSessions stores API sessions in a slot. Each has its own UE address and TEID, and the IDs spread over the shards.
func (c *testCluster) addSessions(count int, slot uint8, region string, pinned bool) {
	for range count {
		c.added++
		rules := new(session.Decoder).Expand(&session.APISession{
			Ue: [][]byte{{100, 64, byte(c.added >> 8), byte(c.added)}}, Ran: addressBytes("198.18.1.2"),
			UplinkTeid: c.added, DownlinkTeid: 9, Region: region, Pinned: pinned,
		})
		c.store.Put(c.encode(uint64(c.added)<<62|uint64(c.added), slot, rules))
	}
}

// encode returns the record of a session that must be valid.
func (c *testCluster) encode(id uint64, slot uint8, rules *session.Session) ribpartition.Record {
	c.t.Helper()
	record, err := c.Encode(&session.Compiler{}, id, slot, rules)
	if err != nil {
		c.t.Fatal(err)
	}
	return record
}

func addressBytes(text string) []byte { return netip.MustParseAddr(text).AsSlice() }

func TestCallsToTheRIBEndBeforeTheClientGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for clientWaits, want := range map[time.Duration]time.Duration{
			time.Second: 900 * time.Millisecond,
			time.Hour:   8 * time.Second,
		} {
			client, cancelClient := context.WithTimeout(t.Context(), clientWaits)
			ctx, cancel := WithRIBTimeout(client)
			if deadline, _ := ctx.Deadline(); time.Until(deadline) != want {
				t.Errorf("a client that waits %v: the RIB gets %v, want %v", clientWaits, time.Until(deadline), want)
			}
			cancel()
			cancelClient()
		}
	})
}

func TestOnlyAnUnavailableRIBInvitesARetry(t *testing.T) {
	for _, test := range []struct {
		err  error
		want codes.Code
	}{
		{nil, codes.OK},
		{ribpartition.ErrUnavailable, codes.Unavailable},
		{fmt.Errorf("shard 3: %w", ribpartition.ErrUnavailable), codes.Unavailable},
		{ErrFull, codes.ResourceExhausted},
		{errors.New("something else"), codes.Unknown},
	} {
		if got := status.Code(APIError(test.err)); got != test.want {
			t.Errorf("%v: got %v, want %v", test.err, got, test.want)
		}
	}
}
