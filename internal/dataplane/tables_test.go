package dataplane

import (
	"fmt"
	"testing"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/internal/testbed/testseed"
)

func keysFor(teid int) int { return 2 + teid/4%2 }

func rulesFor(ue, teid int) func() (*session.Session, error) {
	// Not every session's keys fit its book.
	addresses := []string{fmt.Sprint("100.64.0.", ue), fmt.Sprintf("2001:db8:100:%x::", ue)}[:keysFor(teid)-1]
	return func() (*session.Session, error) {
		return apiconv.FromAPI(
			&api.Session{Ue: addresses, Ran: ran4, UplinkTeid: uint32(teid), DownlinkTeid: uint32(teid)},
		)
	}
}

func TestTablesAgreeWithMap(t *testing.T) {
	random, tables := testseed.Rand(t), must(NewTables(hasher, must(setsep.NewTable(1))))
	type stored struct {
		who  Identity
		teid int
	}
	want := map[int]stored{}
	for step := 1; step < 3*restingMeters+20_000; step++ {
		ue := 1 + random.IntN(200)
		if random.IntN(2) == 0 {
			tables.Remove(uint64(ue))
			delete(want, ue)
			continue
		}
		want[ue] = stored{Identity{ID: uint64(ue), Version: uint64(step), Slot: uint8(step % 4)}, step}
		if err := tables.Install(want[ue].who, rulesFor(ue, step)); err != nil {
			t.Fatal(err)
		}
	}
	mark := tables.Mark()
	keys, bySlot := 0, [256]int{}
	for ue, s := range want {
		if err := tables.Compare(s.who, rulesFor(ue, s.teid)); err != nil {
			t.Errorf("session %d: %v", ue, err)
		}
		if tables.Compare(s.who, rulesFor(ue, s.teid+1)) == nil {
			t.Errorf("session %d compares equal to other rules", ue)
		}
		bySlot[s.who.Slot]++
		keys += keysFor(s.teid)
	}
	size, extra := tables.Size(), tables.Untouched(mark, func(uint64) bool { return true })
	if size.FIBEntries != keys || size.SessionsBySlot != bySlot || len(extra) > 0 || tables.books.unused > restingMeters+201 {
		t.Errorf("%d entries for %d sessions; extra %v; %d meters used", size.FIBEntries, len(want), extra, tables.books.unused)
	}
}

// Two shards' streams may deliver a key's old and new owner in either order.
func TestAKeyEndsUpWithTheSessionThatStays(t *testing.T) {
	for _, order := range [][2]uint64{{1, 2}, {2, 1}} {
		tables := must(NewTables(hasher, must(setsep.NewTable(1))))
		for _, id := range order {
			if err := tables.Install(Identity{ID: id}, rulesFor(5, int(id))); err != nil {
				t.Fatal(err)
			}
		}
		tables.Remove(1)
		err := tables.Compare(Identity{ID: 2}, rulesFor(5, 2))
		if err != nil || tables.Size().FIBEntries != 2 || len(tables.displaced) > 0 {
			t.Errorf("installed in the order %v: %v, %d entries", order, err, tables.Size().FIBEntries)
		}
	}
}
