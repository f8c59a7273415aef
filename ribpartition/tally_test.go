package ribpartition

import (
	"bytes"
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
				if amount[i] = random.Uint64N(1 << random.IntN(50)); want[id] != nil {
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
				op.IfVersion = s.records.get(id).Version()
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
			record := s.records.get(id)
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

func TestAReceiptOutlivesItsRecordButNotItsTime(t *testing.T) {
	s := newState(0, 1)
	write := func(request uint64, time int64) Code {
		op := put(request, request, 0, 1)
		op.Receipt = &ribpb.Receipt{Id: 5, Reply: []byte{byte(request)}, Time: time}
		return applyOne(s, op)
	}
	if write(1, 100) != OK || write(2, 101) != Repeated || applyOne(s, &ribpb.Op{Kind: ribpb.Op_KIND_DELETE, Request: 3, Id: 1}) != OK {
		t.Fatal("the second write was not known for a repeat")
	}
	s = throughSnapshot(t, s)
	if write(4, 130) != Repeated || s.records.len() > 0 ||
		!bytes.Equal(s.receipts.find(&ribpb.Receipt{Id: 5, Time: 130}).GetReply(), []byte{1}) {
		t.Error("the receipt went with its record, or did not survive a snapshot")
	}
	if write(5, 131) != OK || len(s.receipts.queue) != 1 {
		t.Error("the receipt is kept for too long")
	}
	for id := range uint64(3000) {
		s.receipts.keep(&ribpb.Receipt{Id: 10 + id, Reply: make([]byte, 1<<14), Time: 131})
	}
	if s.receipts.bytes > maxReceiptBytes || len(s.receipts.byID) != len(s.receipts.queue) {
		t.Errorf("%d bytes in %d receipts", s.receipts.bytes, len(s.receipts.byID))
	}
}
