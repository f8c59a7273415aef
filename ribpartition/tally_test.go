package ribpartition

import (
	"testing"

	"github.com/bricks/bricks/internal/testbed/testseed"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

func applyOne(s *state, op *ribpb.Op) Code {
	return s.apply(&ribpb.Proposal{Ops: []*ribpb.Op{op}})[0].Code
}

// Additions are repeated and delayed, between writes, moves, deletions and snapshots.
func TestTalliesAgreeWithMap(t *testing.T) {
	random, s := testseed.Rand(t), newState(0, 1)
	want := map[uint64]*[6]uint64{}
	var sent []*ribpb.Op
	for step := uint64(1); step < 5000; step++ {
		id := 1 + random.Uint64N(5)
		switch n := random.IntN(100); {
		case n < 50:
			amount := make([]uint64, random.IntN(7))
			for i := range amount {
				amount[i] = random.Uint64N(1 << random.IntN(50))
				if want[id] != nil {
					want[id][i] += amount[i]
				}
			}
			sent = append(
				sent,
				&ribpb.Op{
					Kind:    ribpb.Op_KIND_ADD,
					Id:      random.Uint64N(3),
					Request: step,
					Ids:     []uint64{id},
					Amounts: [][]byte{TallyOf(amount)},
				},
			)
			applyOne(s, sent[len(sent)-1])
		case n < 70 && len(sent) > 0:
			applyOne(s, sent[random.IntN(len(sent))])
		case n < 95:
			op := put(step, id, uint8(random.IntN(2)), int(id))
			if want[id] == nil {
				want[id] = &[6]uint64{}
			} else {
				op.IfVersion = s.records.Get(id).Version()
			}
			applyOne(s, op)
			s.finish(id, step)
		case n < 99:
			applyOne(s, &ribpb.Op{Kind: ribpb.Op_KIND_DELETE, Request: step, Id: id})
			delete(want, id)
		default:
			s = throughSnapshot(t, s)
		}
		for id, counters := range want {
			var got [6]uint64
			record := s.records.Get(id)
			record.Tally().Decode(got[:])
			if got != *counters || !record.valid() || string(record.Body()) != "body" || !record.has(keyOf(int(id))) {
				t.Fatalf("step %d: record %d has %v, want %v: %x", step, id, got, *counters, record)
			}
		}
	}
}

func FuzzTally(f *testing.F) {
	f.Add([]byte(TallyOf([]uint64{1, 0, 1 << 40})), []byte{0xff, 0x80})
	f.Fuzz(func(t *testing.T, a, b []byte) {
		var counters [3][MaxCounters]uint64
		for i, tally := range []Tally{a, b, Tally(a).Plus(b, nil)} {
			tally.Decode(counters[i][:])
		}
		for i, sum := range counters[2] {
			if sum != counters[0][i]+counters[1][i] {
				t.Fatalf("counter %d of %x and %x is %d", i, a, b, sum)
			}
		}
	})
}
