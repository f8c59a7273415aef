package dataplane

import (
	"slices"
	"testing"
	"time"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
)

// idleSession returns a PFCP session that buffers downlink packets and reports the first of an idle period.
func idleSession(period uint32) *session.Session {
	return open5GSSession(func(s *session.Session) {
		s.Fars[0].Action, s.Pfcp.IdlePeriod = session.FAR_ACTION_NOTIFY, period
	})
}

// numbered returns a downlink packet whose IP Identification is n, so that tests can check the order.
func numbered(n int) datagram { return datagram{from: server4, to: ue4, id: uint16(n)} }

// sendNumbered sends the numbered packets in [from, to) to the nodes in turn.
func (tc *testCluster) sendNumbered(from, to int) {
	for n := from; n < to; n++ {
		tc.send(n%3, port.Core, numbered(n).bytes())
	}
}

// expectNumbered fails the test unless the first count numbered packets have left in order, and none is buffered.
func (tc *testCluster) expectNumbered(count int) {
	tc.Helper()
	var want []tunnelMessage
	for n := range count {
		want = append(want, tunnelMessage{ran4, 255, downlinkTEID, "85010001", string(numbered(n).forwarded())})
	}
	tc.expectTunnels(want...)
	for node, n := range tc.nodes {
		if left := n.tables.Size().BufferedBytes; left != 0 {
			tc.Fatalf("node %d still buffers %d bytes", node, left)
		}
	}
}

// expectDownlinkDataReports fails the test unless the nodes together have asked for count reports of idleSession.
func (tc *testCluster) expectDownlinkDataReports(count int) {
	got := slices.Concat(tc.takeNotices(0), tc.takeNotices(1), tc.takeNotices(2))
	report := link.Notice{Kind: link.DownlinkData, Owner: link.Owner{ID: 1, SEID: 4, Association: 3}, Rule: 1, QFI: 1}
	if !slices.Equal(got, slices.Repeat([]link.Notice{report}, count)) {
		tc.Helper()
		tc.Fatalf("%+v, want %d reports", got, count)
	}
}

func TestEachIdlePeriodIsReportedOnceAndFlushedInOrder(t *testing.T) {
	tc := newTestCluster(t)
	tables := tc.nodes[1].tables
	for period := range uint32(3) {
		tc.install(1, idleSession(period))
		tc.sendNumbered(0, 40)
		tc.install(1, idleSession(period)) // some other change
		tc.sendNumbered(40, 80)
		tc.expectTunnels()
		tc.expectDownlinkDataReports(1)

		// A packet that arrives with the change must not overtake, nor may the flush need one.
		tc.install(1, open5GSSession())
		tables.Expire(time.Now())
		if period > 0 {
			tc.nodes[1].devices[port.Core].Deliver(0, tc.frameIP(1, port.Core, numbered(80).bytes()))
			tc.nodes[1].worker.Poll()
		} else {
			tc.pollUntilIdle()
			tc.sendNumbered(80, 81)
		}
		tc.expectNumbered(81)
		tables.Expire(time.Now())
		entry, _ := tables.FIB.Lookup(hasher.Sum(session.AddressKey(inet.AddrFrom(ip(ue4)))))
		if entry.Action != session.ToAccess || tables.Program(0).Buffer != nil {
			t.Fatal("the session is not back on the fast path")
		}
		tc.check(tables.Compare(link.Session{ID: 1, Version: tc.version, Slot: 1, Rules: must(open5GSSession().Marshal())}))
	}
	if counted := tc.takeUsage(1)[firstURR][session.DownPackets]; counted != 3*81 {
		t.Errorf("%d packets were counted", counted)
	}
}

func TestBuffersHaveLimits(t *testing.T) {
	for name, limits := range map[string]link.Buffering{
		"session": {SessionPackets: 10, NodeBytes: 1 << 20, Timeout: time.Hour},
		"node":    {SessionPackets: 100, NodeBytes: 10 * (tables.BufferedPacketOverhead + 28), Timeout: time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			tc := newTestCluster(t, func(tc *testCluster) { tc.config.Buffering = limits })
			tc.install(1, idleSession(1))
			tc.sendNumbered(0, 15)
			tc.install(1, open5GSSession())
			tc.pollUntilIdle()
			tc.expectNumbered(10)
			tc.expectDrops(map[link.Drop]uint64{link.DropBufferFull: 5})
		})
	}
}

func TestBufferedPacketsAreDiscarded(t *testing.T) {
	for name, discard := range map[string]func(*testCluster){
		"when the SMF says so": func(tc *testCluster) {
			rules := idleSession(2)
			rules.Pfcp.Discards++
			tc.install(1, rules)
		},
		"in time": func(tc *testCluster) { tc.advanceHeartbeats(101) },
		"with their session": func(tc *testCluster) {
			tc.nodes[1].tables.Remove(1)
			tc.install(1, idleSession(1))
		},
	} {
		t.Run(name, func(t *testing.T) {
			tc := newTestCluster(t)
			tc.install(1, idleSession(1))
			tc.sendNumbered(0, 5)
			discard(tc)
			tc.pollUntilIdle()
			tc.expectDrops(map[link.Drop]uint64{link.DropBufferDiscarded: 5})
			tc.sendNumbered(5, 7)
			tc.expectDownlinkDataReports(2)
		})
	}
}

func TestBufferedPacketsFollowAMove(t *testing.T) {
	tc := newTestCluster(t)
	tc.install(1, idleSession(1))
	tc.sendNumbered(0, 20)
	tc.install(2, idleSession(1))
	tc.nodes[1].tables.PassOn(1, 2, time.Now())
	tc.pollUntilIdle()
	tc.sendNumbered(20, 30)
	tc.expectDownlinkDataReports(1)
	tc.install(2, open5GSSession())
	tc.pollUntilIdle()
	tc.expectNumbered(30)
	tc.expectDrops(nil)
}

func TestBufferedPacketsThatAreHandedBackAreNotLost(t *testing.T) {
	tc := newTestCluster(t)
	tc.install(2, idleSession(1))
	tc.sendNumbered(0, 5)
	// Node 2's GPT still names node 1, which has let the session go.
	tc.install(1, idleSession(1))
	tc.nodes[1].tables.PassOn(1, 2, time.Now())
	tc.advanceHeartbeats(1)
	tc.install(2, open5GSSession())
	tc.pollUntilIdle()
	tc.expectNumbered(5)
}
