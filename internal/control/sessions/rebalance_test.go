package sessions

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/sessions/sessionstest"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// expectSessions checks how many sessions each of the first slots has.
func (c *testCluster) expectSessions(want ...int) {
	c.t.Helper()
	if got := c.store.RecordsBySlot(); !slices.Equal(got[:len(want)], want) {
		c.t.Errorf("the slots have %v sessions, want %v", got[:len(want)], want)
	}
}

func TestRebalancing(t *testing.T) {
	n0Leaves := func(meta *ribpb.Meta) { meta.Members[0].Wish, meta.Slots[0].Open = ribpb.Member_WISH_LEAVE, false }
	n2IsNew := func(meta *ribpb.Meta) { meta.Members[2].Filling = true }
	for _, test := range []struct {
		name         string
		change       func(*ribpb.Meta)
		region       string // of all sessions
		pinned       bool
		before, want []int // the sessions on n0 and n1 in the west, and on n2 in the east
		stillFilling bool
	}{
		{name: "uneven load alone moves nothing", change: func(*ribpb.Meta) {}, before: []int{9, 0, 0}, want: []int{9, 0, 0}},
		{
			name: "a draining node keeps its slot's sessions", before: []int{3, 0, 0}, want: []int{3, 0, 0},
			change: func(meta *ribpb.Meta) { meta.Members[0].Wish = ribpb.Member_WISH_DRAIN },
		},
		{name: "a leaving node's sessions even out the others", change: n0Leaves, before: []int{6, 2, 0}, want: []int{0, 4, 4}},
		{name: "pinned sessions leave too", change: n0Leaves, pinned: true, before: []int{4, 0, 0}, want: []int{0, 2, 2}},
		{name: "they stay in their region", change: n0Leaves, region: "west", before: []int{4, 2, 0}, want: []int{0, 6, 0}},
		{name: "unless it has no node left", change: n0Leaves, region: "south", before: []int{4, 0, 0}, want: []int{0, 2, 2}},
		{
			name: "the slot of a node that has left is emptied", before: []int{2, 0, 0}, want: []int{0, 1, 1},
			change: func(meta *ribpb.Meta) { meta.Members, meta.Slots[0].Home = meta.Members[1:], uint32(failover.Nobody) },
		},
		{name: "a new node gets the mean", change: n2IsNew, before: []int{6, 6, 0}, want: []int{4, 4, 4}},
		{name: "and no more than the mean", change: n2IsNew, before: []int{11, 0, 0}, want: []int{8, 0, 3}},
		{name: "and only from slots above the mean", change: n2IsNew, before: []int{8, 4, 0}, want: []int{4, 4, 4}},
		{name: "and no pinned sessions", change: n2IsNew, pinned: true, before: []int{6, 6, 0}, want: []int{6, 6, 0}},
		{
			name: "a new node waits until its slots are open", before: []int{6, 6, 0}, want: []int{6, 6, 0}, stillFilling: true,
			change: func(meta *ribpb.Meta) { meta.Members[2].Filling, meta.Slots[2].Open = true, false },
		},
		{
			name: "a new node that has failed waits", before: []int{6, 6, 0}, want: []int{6, 6, 0}, stillFilling: true,
			change: func(meta *ribpb.Meta) { meta.Members[2].Filling, meta.Members[2].Failed = true, true },
		},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := newTestCluster(t, "west", "west", "east")
			for slot, count := range test.before {
				c.addSessions(count, uint8(slot), test.region, test.pinned)
			}
			test.change(c.store.Meta())
			if err := c.rebalanceOnce(t.Context()); err != nil {
				t.Fatal(err)
			}
			c.expectSessions(test.want...)
			c.expectNothingPending()
			if filling := c.store.Meta().Named("n2").Filling; filling != test.stillFilling {
				t.Errorf("n2 is filling: %v", filling)
			}
		})
	}
}

func TestAnInterruptedFillIsResumed(t *testing.T) {
	c := newTestCluster(t, "", "")
	c.addSessions(8, 0, "", false)
	c.store.Meta().Members[1].Filling = true
	c.store.Inject(sessionstest.AnswerLost)
	err := c.rebalanceOnce(t.Context())
	if filling := c.store.Meta().Members[1].Filling; !errors.Is(err, ribpartition.ErrUnavailable) || !filling {
		t.Fatalf("after a failed write: error %v, filling %v", err, filling)
	}
	if err := c.rebalanceOnce(t.Context()); err != nil {
		t.Fatal(err)
	}
	c.expectSessions(4, 4)
}

func TestAMoveDoesNotOverwriteAConcurrentChange(t *testing.T) {
	c := newTestCluster(t, "", "")
	c.addSessions(1, 0, "", false)
	c.store.Meta().Members[0].Wish = ribpb.Member_WISH_LEAVE
	c.store.BeforeWrite = func() {
		for _, record := range c.store.Records() {
			c.store.Put(record) // gives it a new version
		}
	}
	for _, want := range [][]int{{1, 0}, {0, 1}} { // the second pass is undisturbed
		if err := c.rebalanceOnce(t.Context()); err != nil {
			t.Fatal(err)
		}
		c.expectSessions(want...)
		c.store.BeforeWrite = nil
	}
}

func TestOnlyTheLeaderRebalances(t *testing.T) {
	for follower, want := range map[bool][]int{true: {2, 0}, false: {0, 2}} {
		synctest.Test(t, func(t *testing.T) {
			c := newTestCluster(t, "", "")
			c.addSessions(2, 0, "", false)
			c.store.Meta().Members[0].Wish, c.store.Follower = ribpb.Member_WISH_LEAVE, follower
			ctx, cancel := context.WithTimeout(t.Context(), time.Second) // on synctest's simulated clock
			defer cancel()
			c.Rebalance(ctx, zerolog.Nop())
			c.expectSessions(want...)
		})
	}
}
