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
func (r *testCluster) sendNumbered(from, to int) {
	for n := from; n < to; n++ {
		r.send(n%3, port.Core, numbered(n).bytes())
	}
}

// expectNumbered fails the test unless the first count numbered packets have left in order, and none is buffered.
func (r *testCluster) expectNumbered(count int) {
	r.Helper()
	var want []tunnelMessage
	for n := range count {
		want = append(want, tunnelMessage{ran4, 255, downlinkTEID, "85010001", string(numbered(n).forwarded())})
	}
	r.expectTunnels(want...)
	for node, n := range r.nodes {
		if left := n.tables.Size().BufferedBytes; left != 0 {
			r.Fatalf("node %d still buffers %d bytes", node, left)
		}
	}
}

// expectDownlinkDataReports fails the test unless the nodes together have asked for count reports of idleSession.
func (r *testCluster) expectDownlinkDataReports(count int) {
	got := slices.Concat(r.takeNotices(0), r.takeNotices(1), r.takeNotices(2))
	report := link.Notice{Kind: link.DownlinkData, Owner: link.Owner{ID: 1, SEID: 4, Association: 3}, Rule: 1, QFI: 1}
	if !slices.Equal(got, slices.Repeat([]link.Notice{report}, count)) {
		r.Helper()
		r.Fatalf("%+v, want %d reports", got, count)
	}
}

func TestEachIdlePeriodIsReportedOnceAndFlushedInOrder(t *testing.T) {
	r := newTestCluster(t)
	tables := r.nodes[1].tables
	for period := range uint32(3) {
		r.install(1, idleSession(period))
		r.sendNumbered(0, 40)
		r.install(1, idleSession(period)) // some other change
		r.sendNumbered(40, 80)
		r.expectTunnels()
		r.expectDownlinkDataReports(1)

		// A packet that arrives with the change must not overtake, nor may the flush need one.
		r.install(1, open5GSSession())
		tables.Expire(time.Now())
		if period > 0 {
			r.nodes[1].devices[port.Core].Deliver(0, r.frameIP(1, port.Core, numbered(80).bytes()))
			r.nodes[1].worker.Poll()
		} else {
			r.pollUntilIdle()
			r.sendNumbered(80, 81)
		}
		r.expectNumbered(81)
		tables.Expire(time.Now())
		entry, _ := tables.FIB.Lookup(hasher.Sum(session.AddressKey(inet.AddrFrom(ip(ue4)))))
		if entry.Action != session.ToAccess || tables.Program(0).Buffer != nil {
			t.Fatal("the session is not back on the fast path")
		}
		r.check(tables.Compare(link.Session{ID: 1, Version: r.version, Slot: 1, Rules: must(open5GSSession().Marshal())}))
	}
	if counted := r.takeUsage(1)[firstURR][session.DownPackets]; counted != 3*81 {
		t.Errorf("%d packets were counted", counted)
	}
}

func TestBuffersHaveLimits(t *testing.T) {
	for name, limits := range map[string]link.Buffering{
		"session": {SessionPackets: 10, NodeBytes: 1 << 20, Timeout: time.Hour},
		"node":    {SessionPackets: 100, NodeBytes: 10 * (tables.BufferedPacketOverhead + 28), Timeout: time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			r := newTestCluster(t, func(r *testCluster) { r.config.Buffering = limits })
			r.install(1, idleSession(1))
			r.sendNumbered(0, 15)
			r.install(1, open5GSSession())
			r.pollUntilIdle()
			r.expectNumbered(10)
			r.expectDrops(map[link.Drop]uint64{link.DropBufferFull: 5})
		})
	}
}

func TestBufferedPacketsAreDiscarded(t *testing.T) {
	for name, discard := range map[string]func(*testCluster){
		"when the SMF says so": func(r *testCluster) {
			rules := idleSession(2)
			rules.Pfcp.Discards++
			r.install(1, rules)
		},
		"in time": func(r *testCluster) { r.advanceHeartbeats(101) },
		"with their session": func(r *testCluster) {
			r.nodes[1].tables.Remove(1)
			r.install(1, idleSession(1))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newTestCluster(t)
			r.install(1, idleSession(1))
			r.sendNumbered(0, 5)
			discard(r)
			r.pollUntilIdle()
			r.expectDrops(map[link.Drop]uint64{link.DropBufferDiscarded: 5})
			r.sendNumbered(5, 7)
			r.expectDownlinkDataReports(2)
		})
	}
}

func TestBufferedPacketsFollowAMove(t *testing.T) {
	r := newTestCluster(t)
	r.install(1, idleSession(1))
	r.sendNumbered(0, 20)
	r.install(2, idleSession(1))
	r.nodes[1].tables.PassOn(1, 2, time.Now())
	r.pollUntilIdle()
	r.sendNumbered(20, 30)
	r.expectDownlinkDataReports(1)
	r.install(2, open5GSSession())
	r.pollUntilIdle()
	r.expectNumbered(30)
	r.expectDrops(nil)
}

func TestBufferedPacketsThatAreHandedBackAreNotLost(t *testing.T) {
	r := newTestCluster(t)
	r.install(2, idleSession(1))
	r.sendNumbered(0, 5)
	// Node 2's GPT still names node 1, which has let the session go.
	r.install(1, idleSession(1))
	r.nodes[1].tables.PassOn(1, 2, time.Now())
	r.advanceHeartbeats(1)
	r.install(2, open5GSSession())
	r.pollUntilIdle()
	r.expectNumbered(5)
}
