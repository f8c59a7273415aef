package sessions

import (
	"slices"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// In these tests, node i is named "ni" and is the home of slot i.

func TestChoosingASlot(t *testing.T) {
	drain := func(meta *ribpb.Meta) { meta.Members[2].Wish = ribpb.Member_WISH_DRAIN }
	const cannotTake = "n2 cannot take sessions now: failed, draining or still joining"
	for _, test := range []struct {
		name         string
		change       func(*ribpb.Meta)
		dead         failover.NodeSet
		node, region string
		current      *uint8
		want         uint8
		code         codes.Code
		message      string
	}{
		{name: "the least loaded slot", want: 2},
		{name: "the least loaded slot of a region", region: "west", want: 1},
		{name: "a named node", node: "n0", want: 0},
		{name: "a named node in its region", node: "n0", region: "west", want: 0},
		{name: "not a draining node", change: drain, want: 1},
		{name: "not a failed node", change: func(meta *ribpb.Meta) { meta.Members[2].Failed = true }, want: 1},
		{name: "not a closed slot", change: func(meta *ribpb.Meta) { meta.Slots[2].Open = false }, want: 1},
		{name: "not a node that has just died", dead: failover.SetOf(2), want: 1},
		{name: "a node that has just died, if no other will do", dead: failover.SetOf(2), region: "east", want: 2},
		{name: "the current slot, however loaded", current: new(uint8(0)), want: 0},
		{name: "not the current slot in another region", current: new(uint8(0)), region: "east", want: 2},
		{name: "not the current slot of a draining node", change: drain, current: new(uint8(2)), want: 1},
		{name: "not a current slot that is gone", current: new(uint8(9)), want: 2},

		{name: "unknown node", node: "n9", code: codes.InvalidArgument, message: `there is no node "n9"; there are n0, n1, n2`},
		{name: "unknown region", region: "south", code: codes.InvalidArgument, message: `no node is in region "south"`},
		{name: "wrong region", node: "n0", region: "east", code: codes.InvalidArgument, message: `node n0 is not in region "east"`},
		{name: "named node drains", change: drain, node: "n2", code: codes.FailedPrecondition, message: cannotTake},
		{name: "whole region drains", change: drain, region: "east", code: codes.FailedPrecondition, message: cannotTake},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := newTestCluster(t, "west", "west", "east")
			for slot, count := range []int{3, 2, 1} {
				c.addSessions(count, uint8(slot), "", false)
			}
			c.dead = test.dead
			if test.change != nil {
				test.change(c.store.Meta())
			}
			slot, done, err := c.Place(test.node, test.region, test.current)
			if failure := status.Convert(err); slot != test.want || failure.Code() != test.code || failure.Message() != test.message {
				t.Errorf("got slot %d and %v, want slot %d and %v %s", slot, err, test.want, test.code, test.message)
			}
			done()
			c.expectNothingPending()
		})
	}
}

// expectNothingPending checks that every placement has taken back exactly what it counted.
func (c *testCluster) expectNothingPending() {
	c.t.Helper()
	for slot := range c.pending.bySlot {
		if count := c.pending.bySlot[slot].Load(); count != 0 {
			c.t.Errorf("slot %d has %d pending sessions", slot, count)
		}
	}
	if count := c.pending.admitted.Load(); count != 0 {
		c.t.Errorf("%d sessions still count as admitted", count)
	}
}

func TestConcurrentPlacementsSpreadOverTheSlots(t *testing.T) {
	c := newTestCluster(t, "", "", "")
	c.addSessions(2, 0, "", false)
	placements := []*Placement{c.BeginPlacement(), c.BeginPlacement()}
	var got []uint8
	for i := range 7 {
		slot, err := placements[i%2].Choose("", "", nil)
		if err != nil {
			t.Fatal(err)
		}
		got = append(got, slot)
	}
	if want := []uint8{1, 2, 1, 2, 0, 1, 2}; !slices.Equal(got, want) {
		t.Errorf("got slots %v, want %v", got, want)
	}
	placements[0].End()
	placements[1].End()
	c.expectNothingPending()
}

func TestStoredAndPendingSessionsCountTowardsTheLimit(t *testing.T) {
	const limit = 4
	c := newTestCluster(t, "", "")
	c.addSessions(1, 0, "", false)
	c.addSessions(1, 1, "", false)
	done, third := c.Admit(limit)
	placement := c.BeginPlacement()
	fourth, fifth := placement.Admit(limit), placement.Admit(limit)
	_, sixth := c.Admit(limit)
	if !third || !fourth || fifth || sixth {
		t.Fatalf("sessions 3 to 6 were admitted: %v, %v, %v, %v", third, fourth, fifth, sixth)
	}
	done()
	again := placement.Admit(limit)
	if !again {
		t.Error("a session that was never stored has kept its place")
	}
	placement.End()
	c.expectNothingPending()
}
