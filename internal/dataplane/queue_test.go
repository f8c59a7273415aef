package dataplane

import (
	"slices"
	"testing"
	"time"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/session"
)

func idle(period uint32) *session.Session {
	return open5GS(func(s *session.Session) {
		s.Fars[0].Action, s.Pfcp.IdlePeriod = session.FAR_ACTION_NOTIFY, period
	})
}

func numbered(n int) datagram { return datagram{from: server4, to: ue4, id: uint16(n)} }

func (r *rig) sendNumbered(from, to int) {
	for n := from; n < to; n++ {
		r.send(n%3, port.Core, numbered(n).bytes())
	}
}

func (r *rig) expectNumbered(count int) {
	r.Helper()
	var want []tunnelled
	for n := range count {
		want = append(want, tunnelled{ran4, 255, downlinkTEID, "85010001", string(numbered(n).hopped())})
	}
	r.expectTunnels(want...)
	for node, n := range r.nodes {
		if left := n.tables.Size().BufferedBytes; left != 0 {
			r.Fatalf("node %d still buffers %d bytes", node, left)
		}
	}
}

func (r *rig) expectPages(count int) {
	got := slices.Concat(r.notices(0), r.notices(1), r.notices(2))
	if !slices.Equal(got, slices.Repeat([]link.Notice{{Kind: link.DownlinkData, Owner: link.Owner{ID: 1, SEID: 4, Association: 3}, Rule: 1, QFI: 1}}, count)) {
		r.Helper()
		r.Fatalf("%+v, want %d reports", got, count)
	}
}

func TestEachIdlePeriodIsReportedOnceAndFlushedInOrder(t *testing.T) {
	r := newRig(t)
	tables := r.nodes[1].tables
	for period := range uint32(3) {
		r.install(1, idle(period))
		r.sendNumbered(0, 40)
		r.install(1, idle(period)) // some other change
		r.sendNumbered(40, 80)
		r.expectTunnels()
		r.expectPages(1)

		// A packet that arrives with the change must not overtake, nor may the flush need one.
		r.install(1, open5GS())
		if tables.Expire(time.Now()); period > 0 {
			r.nodes[1].devices[port.Core].Deliver(0, r.frameIP(1, port.Core, numbered(80).bytes()))
			r.nodes[1].worker.Poll()
		} else {
			r.settle()
			r.sendNumbered(80, 81)
		}
		r.expectNumbered(81)
		tables.Expire(time.Now())
		if len(tables.draining) > 0 || tables.programs.get(0).queue != nil {
			t.Fatal("the session is not back on its entries")
		}
		r.check(
			tables.Compare(link.Session{ID: 1, Version: r.version, Slot: 1, Rules: must(open5GS().Marshal())}),
		)
	}
	if counted := r.usage(1)[firstURR][session.DownPackets]; counted != 3*81 {
		t.Errorf("%d packets were counted", counted)
	}
}

func TestBuffersHaveLimits(t *testing.T) {
	for name, limits := range map[string]link.Buffering{
		"session": {SessionPackets: 10, NodeBytes: 1 << 20, Timeout: time.Hour},
		"node":    {SessionPackets: 100, NodeBytes: 10 * (heldWeight + 28), Timeout: time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, func(r *rig) { r.cluster.Buffering = limits })
			r.install(1, idle(1))
			r.sendNumbered(0, 15)
			r.install(1, open5GS())
			r.settle()
			r.expectNumbered(10)
			r.expectDrops(map[link.Drop]uint64{link.DropBufferFull: 5})
		})
	}
}

func TestBufferedPacketsAreDiscarded(t *testing.T) {
	for name, discard := range map[string]func(*rig){
		"when the SMF says so": func(r *rig) {
			rules := idle(2)
			rules.Pfcp.Discards++
			r.install(1, rules)
		},
		"in time": func(r *rig) { r.beat(101) },
		"with their session": func(r *rig) {
			r.nodes[1].tables.Remove(1)
			r.install(1, idle(1))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.install(1, idle(1))
			r.sendNumbered(0, 5)
			discard(r)
			r.settle()
			r.expectDrops(map[link.Drop]uint64{link.DropBufferDiscarded: 5})
			r.sendNumbered(5, 7)
			r.expectPages(2)
		})
	}
}

func TestBufferedPacketsFollowAMove(t *testing.T) {
	r := newRig(t)
	r.install(1, idle(1))
	r.sendNumbered(0, 20)
	r.install(2, idle(1))
	r.nodes[1].tables.PassOn(1, 2, time.Now())
	r.settle()
	r.sendNumbered(20, 30)
	r.expectPages(1)
	r.install(2, open5GS())
	r.settle()
	r.expectNumbered(30)
	r.expectDrops(nil)
}

func TestBufferedPacketsThatAreHandedBackAreNotLost(t *testing.T) {
	r := newRig(t)
	r.install(2, idle(1))
	r.sendNumbered(0, 5)
	// Node 2's GPT still names node 1, which has let the session go.
	r.install(1, idle(1))
	r.nodes[1].tables.PassOn(1, 2, time.Now())
	r.beat(1)
	r.install(2, open5GS())
	r.settle()
	r.expectNumbered(5)
}
