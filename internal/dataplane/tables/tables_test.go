package tables

import (
	"fmt"
	"slices"
	"testing"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/testbed/testseed"
	"github.com/bricks/bricks/keyhash"
)

const baseStation = "198.18.1.2"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newTables() *Tables { return must(New(keyhash.New([]byte("test")), must(setsep.NewTable(1)))) }

// keysFor returns how many keys withRules gives a session. A third key does not fit the sessionState.
func keysFor(teid int) int { return 2 + teid/4%2 }

// withRules returns a stored session with the rules of an API session for the UE with a number.
func withRules(stored link.Session, ue, teid int) link.Session {
	addresses := []string{fmt.Sprint("100.64.0.", ue), fmt.Sprintf("2001:db8:100:%x::", ue)}[:keysFor(teid)-1]
	rules := must(apiconv.FromAPI(&api.Session{Ue: addresses, Ran: baseStation, UplinkTeid: uint32(teid), DownlinkTeid: uint32(teid)}))
	stored.Rules = must(rules.Marshal())
	return stored
}

// untouched joins all parts of ListUntouched.
func untouched(tables *Tables, mark uint64) (ids []uint64) {
	for part := (link.Untouched{}); !part.Done; {
		part = tables.ListUntouched(mark, part.Next)
		ids = append(ids, part.IDs...)
	}
	return ids
}

func TestUntouchedSessionsAreFoundAcrossParts(t *testing.T) {
	tables := newTables()
	install := func(id int) {
		if err := tables.Install(withRules(link.Session{ID: uint64(id)}, 1+id%200, id)); err != nil {
			t.Fatal(err)
		}
	}
	const sessions = 2*scanChunk + 1
	for id := 1; id <= sessions; id++ {
		install(id)
	}
	mark, want := tables.Mark(), []uint64{1, scanChunk, scanChunk + 1, sessions}
	for id := 1; id <= sessions; id++ {
		if !slices.Contains(want, uint64(id)) {
			install(id)
		}
	}
	if got := untouched(tables, mark); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestTablesAgreeWithMap(t *testing.T) {
	random, tables := testseed.Rand(t), newTables()
	type installed struct {
		stored link.Session
		teid   int
	}
	want := map[int]installed{}
	for step := 1; step < 3*reuseDelay+20_000; step++ {
		ue := 1 + random.IntN(200)
		if random.IntN(2) == 0 {
			tables.Remove(uint64(ue))
			delete(want, ue)
			continue
		}
		want[ue] = installed{link.Session{ID: uint64(ue), Version: uint64(step), Slot: uint8(step % 4)}, step}
		if err := tables.Install(withRules(want[ue].stored, ue, step)); err != nil {
			t.Fatal(err)
		}
	}
	mark := tables.Mark()
	keys, bySlot := 0, [256]int{}
	for ue, s := range want {
		if err := tables.Compare(withRules(s.stored, ue, s.teid)); err != nil {
			t.Errorf("session %d: %v", ue, err)
		}
		if tables.Compare(withRules(s.stored, ue, s.teid+1)) == nil {
			t.Errorf("session %d compares equal to other rules", ue)
		}
		bySlot[s.stored.Slot]++
		keys += keysFor(s.teid)
	}
	size, extra := tables.Size(), untouched(tables, mark)
	if size.FIBEntries != keys || size.SessionsBySlot != bySlot || len(extra) > 0 || tables.sessions.nextIndex > reuseDelay+201 {
		t.Errorf("%d entries for %d sessions; extra %v; %d indexes used", size.FIBEntries, len(want), extra, tables.sessions.nextIndex)
	}
}

// Two shards' streams may deliver a key's old and new owner in either order.
func TestAKeyEndsUpWithTheSessionThatStays(t *testing.T) {
	for _, order := range [][2]uint64{{1, 2}, {2, 1}} {
		tables := newTables()
		for _, id := range order {
			if err := tables.Install(withRules(link.Session{ID: id}, 5, int(id))); err != nil {
				t.Fatal(err)
			}
		}
		tables.Remove(1)
		err := tables.Compare(withRules(link.Session{ID: 2}, 5, 2))
		if err != nil || tables.Size().FIBEntries != 2 || len(tables.displaced) > 0 {
			t.Errorf("installed in the order %v: %v, %d entries", order, err, tables.Size().FIBEntries)
		}
	}
}
