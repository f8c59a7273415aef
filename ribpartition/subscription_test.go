package ribpartition

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/ribpartition/internal/recordstore"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// mapFIB is a FIB that keeps only when each record was last installed or compared.
type mapFIB struct {
	touched map[uint64]uint64
	clock   uint64
}

func (f *mapFIB) Install(r Record) error {
	f.clock++
	f.touched[r.ID()] = f.clock
	return nil
}

func (f *mapFIB) Compare(r Record) error {
	if f.touched[r.ID()] == 0 {
		return errors.New("missing")
	}
	return f.Install(r)
}

func (f *mapFIB) Reserve(int)               {}
func (f *mapFIB) Expect([]Record)           {}
func (f *mapFIB) Remove(id uint64)          { delete(f.touched, id) }
func (f *mapFIB) PassOn(id uint64, _ uint8) { f.Remove(id) }
func (f *mapFIB) Mark() uint64              { return f.clock }

func (f *mapFIB) Untouched(mark uint64, _ func(uint64) bool) []uint64 {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(f.touched)), func(id uint64) bool { return f.touched[id] > mark })
}

// subscriber is one node's end of a shard whose records 10 and 11 are in slots 0 and 1.
type subscriber struct {
	*testing.T
	*receiver
	fib     *mapFIB
	builder *setsep.Builder
}

func newSubscriber(t *testing.T) *subscriber {
	s := &subscriber{T: t, fib: &mapFIB{touched: map[uint64]uint64{}}}
	table, _ := setsep.NewTable(1)
	s.builder, _ = setsep.Build(1, 2, []gpt.Entry{{Hash: keyOf(10), Value: 0}, {Hash: keyOf(11), Value: 1}})
	r := &RIB{table: table, fib: s.fib, subscriptions: make([]subscription, 1)}
	r.subscriptions[0].rib = r
	s.receiver, _, _ = r.subscriptions[0].accept(&ribpb.Update{Term: 5})
	return s
}

// sendCopy sends the whole shard as a copy or an audit, and returns the last ack.
func (s *subscriber) sendCopy(kind ribpb.Update_Kind) (last *ribpb.Ack) {
	shard := shardCopy{
		slots: failover.SlotSet{1}, records: slices.Values([]Record{put(0, 10, 0, 10).Record, put(0, 11, 1, 11).Record}),
		end: &ribpb.Update{Kind: kind, Last: true, Number: 7, Gpt: s.builder.Image(), GptDigest: new(s.builder.Digest())},
	}
	if err := shard.send(func(update *ribpb.Update) (err error) {
		last, err = s.handle(update)
		return err
	}); err != nil {
		s.Fatal(err)
	}
	return last
}

func TestACopyBringsOwnSlotsAndSweepsTheRest(t *testing.T) {
	s := newSubscriber(t)
	_ = s.fib.Install(put(0, 99, 0).Record)
	ack := s.sendCopy(ribpb.Update_KIND_COPY)
	if ack.Number != 7 || len(s.fib.touched) != 1 || s.fib.touched[10] == 0 || s.rib.table.Lookup(keyOf(11)) != 1 {
		t.Fatalf("ack %v, FIB %v", ack, s.fib.touched)
	}
}

func TestAStreamThatCannotBeTrustedIsRefused(t *testing.T) {
	changes := func(number uint64) *ribpb.Update {
		return &ribpb.Update{Kind: ribpb.Update_KIND_CHANGES, Number: number}
	}
	for want, upset := range map[string]func(*subscriber) *ribpb.Update{
		"follows update 7": func(*subscriber) *ribpb.Update { return changes(9) },
		"malformed": func(*subscriber) *ribpb.Update {
			update := changes(8)
			update.Changes = recordstore.AppendItem(nil, put(0, 12, 0, 12).Record[:30])
			return update
		},
		"digest differs": func(s *subscriber) *ribpb.Update {
			update := changes(8)
			update.GptDigest = new(s.builder.Digest() + 1)
			return update
		},
		"taken this one's place": func(s *subscriber) *ribpb.Update {
			_, _, _ = s.accept(&ribpb.Update{Term: 6})
			return changes(8)
		},
	} {
		s := newSubscriber(t)
		s.sendCopy(ribpb.Update_KIND_COPY)
		if _, err := s.handle(upset(s)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, _, err := newSubscriber(t).accept(&ribpb.Update{Term: 4}); !errors.Is(err, errDeposed) {
		t.Errorf("a deposed leader got %v", err)
	}
}

func TestAnAuditNamesEachDifference(t *testing.T) {
	s := newSubscriber(t)
	s.sendCopy(ribpb.Update_KIND_COPY)
	if differences := s.sendCopy(ribpb.Update_KIND_AUDIT).Audit.Differences; len(differences) > 0 {
		t.Fatalf("before any damage: %q", differences)
	}
	s.fib.Remove(10)
	_ = s.fib.Install(put(0, 99, 0).Record)
	wrong, _ := setsep.Build(1, 2, []gpt.Entry{{Hash: keyOf(10), Value: 0}, {Hash: keyOf(11), Value: 3}})
	_ = s.rib.table.Apply(0, wrong.Image())
	want := []string{
		"session 000000000000000a: missing",
		"session 000000000000000b: the GPT sends its key 0 to slot 3, not 1",
		"session 0000000000000063 is in the FIB, and should not be",
		"the GPT's digest differs from the leader's",
	}
	if got := s.sendCopy(ribpb.Update_KIND_AUDIT).Audit.Differences; !slices.Equal(got, want) {
		t.Fatalf("got %q", got)
	}
}
