package ribpartition

import (
	"bufio"
	"bytes"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/internal/testbed/testseed"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

const testShards = 3

var testHasher = keyhash.New([]byte("test"))

func keyOf(i int) keyhash.Hash { return testHasher.Sum(keyhash.Key{Lo: uint64(i)}) }

func put(request, id uint64, slot uint8, keys ...int) *ribpb.Op {
	var hashes []keyhash.Hash
	for _, key := range keys {
		hashes = append(hashes, keyOf(key))
	}
	record, _ := NewRecord(id, slot, hashes, []byte("body"))
	return &ribpb.Op{Kind: ribpb.Op_KIND_PUT, Request: request, Id: id, Record: record}
}

// throughSnapshot returns s as restored from its own snapshot, and checks that nothing changed.
func throughSnapshot(t testing.TB, s *state) *state {
	var stored bytes.Buffer
	w := bufio.NewWriter(&stored)
	if err := s.snapshot().writeTo(w); err != nil || w.Flush() != nil {
		t.Fatal(err)
	}
	restored, err := readState(bufio.NewReader(&stored), s.shard, s.shards)
	if err != nil {
		t.Fatal(err)
	}
	if !maps.Equal(maps.Collect(restored.keys), maps.Collect(s.keys)) || !holdsExactly(restored.records.All(), byID(s.records.All())) ||
		!slices.Equal(restored.outcomes.all(), s.outcomes.all()) ||
		restored.bySlot != s.bySlot || restored.records.Bytes() != s.records.Bytes() || restored.revision != s.revision {
		t.Fatal("the state changed on its way through a snapshot")
	}
	return restored
}

// simulation is a few shards and a network that delays and repeats the resolvers' messages.
type simulation struct {
	*testing.T
	random    *rand.Rand
	shards    [testShards]*state
	sequences [testShards]uint64
	delayed   []*ribpb.Proposal
}

func (w *simulation) apply(proposal *ribpb.Proposal) []Outcome {
	return w.shards[proposal.Shard].apply(proto.CloneOf(proposal))
}

// step takes an intent through its next step, unless its leader dies part of the way.
func (w *simulation) step(home int, intent *ribpb.Intent, mayDie bool) {
	w.sequences[home]++
	next := &ribpb.Op{Kind: ribpb.Op_KIND_DECIDE, Id: intent.Id, Request: intent.Request}
	if intent.Outcome != nil {
		next.Kind = ribpb.Op_KIND_FINISH
	}
	ops := foreignOps(intent, home, testShards)
	for _, shard := range slices.Sorted(maps.Keys(ops)) {
		proposal := &ribpb.Proposal{
			Shard: uint32(shard),
			Ops:   []*ribpb.Op{ops[shard]},
			Fence: &ribpb.Fence{Home: uint32(home), Sequence: w.sequences[home]},
		}
		if mayDie && w.random.IntN(5) == 0 {
			w.delayed = append(w.delayed, proposal)
			return
		}
		if outcome := w.apply(proposal)[0]; outcome.Code != OK {
			next.Outcome = outcome.message()
		}
	}
	w.apply(&ribpb.Proposal{Shard: uint32(home), Ops: []*ribpb.Op{next}})
}

// owners maps every stored record's keys to that record, and fails if two records share a key.
func (w *simulation) owners() map[keyhash.Hash]owner {
	owners := map[keyhash.Hash]owner{}
	for _, s := range w.shards {
		for record := range s.records.All() {
			id := record.ID()
			for _, key := range record.Keys() {
				claim, _ := w.shards[key.Part(testShards)].ownerOf(key)
				if _, taken := owners[key]; taken || claim.id != id {
					w.Fatalf("a key of record %x has another owner", id)
				}
				owners[key] = owner{id, record.Slot(), true}
			}
		}
	}
	for _, s := range w.shards {
		for key, claim := range s.keys {
			if claim.firm && owners[key].id != claim.id {
				w.Fatalf("a firm claim of %x has no record behind it", claim.id)
			}
		}
	}
	return owners
}

func TestNoKeyEverHasTwoOwners(t *testing.T) {
	w := &simulation{T: t, random: testseed.Rand(t)}
	for shard := range w.shards {
		w.shards[shard] = newState(shard, testShards)
	}
	outcomes := map[Code]int{}
	for request := range uint64(12_000) {
		id := keyOf(100 + w.random.IntN(8)).Hi
		home := ShardOf(id, testShards)
		s := w.shards[home]
		switch choice := w.random.IntN(100); {
		case choice < 1:
			w.shards[home] = throughSnapshot(t, s)
		case choice < 8 && len(w.delayed) > 0:
			w.apply(w.delayed[w.random.IntN(len(w.delayed))])
		case s.intents[id] != nil:
			w.step(home, s.intents[id], true)
		case choice < 30:
			outcomes[w.apply(&ribpb.Proposal{Shard: uint32(home), Ops: []*ribpb.Op{{Kind: ribpb.Op_KIND_DELETE, Request: request, Id: id}}})[0].Code]++
		default:
			op := put(request, id, uint8(w.random.IntN(2)), w.random.Perm(12)[:1+w.random.IntN(3)]...)
			if current := s.records.Get(id); current != nil {
				op.IfVersion = current.Version()
			}
			outcomes[w.apply(&ribpb.Proposal{Shard: uint32(home), Ops: []*ribpb.Op{op}})[0].Code]++
		}
		w.owners()
	}
	for _, code := range []Code{OK, NotFound, KeyTaken, Busy, pending} {
		if outcomes[code] < 10 {
			t.Errorf("only %d writes ended with code %d", outcomes[code], code)
		}
	}

	claims := map[keyhash.Hash]owner{}
	for home, s := range w.shards {
		for id := range s.intents {
			for s.intents[id] != nil {
				w.step(home, s.intents[id], false)
			}
		}
	}
	for _, proposal := range w.delayed {
		w.apply(proposal)
	}
	for _, s := range w.shards {
		maps.Insert(claims, s.keys)
	}
	if want := w.owners(); !maps.Equal(claims, want) {
		t.Fatalf("once all is settled, the claims are\n%v, not\n%v", claims, want)
	}
}

func TestARepeatedRequestHasNoSecondEffect(t *testing.T) {
	s := newState(0, 1)
	apply := func(op *ribpb.Op) Outcome { return s.apply(&ribpb.Proposal{Ops: []*ribpb.Op{op}})[0] }
	first, refused := apply(put(1, 10, 2, 1)), apply(put(2, 11, 0, 2, 1))
	if first != (Outcome{Slot: 2}) || refused != (Outcome{Code: KeyTaken, Key: 1, Owner: 10}) {
		t.Fatalf("got %+v and %+v", first, refused)
	}
	apply(&ribpb.Op{Kind: ribpb.Op_KIND_DELETE, Request: 3, Id: 10})
	s = throughSnapshot(t, s)
	if apply(put(1, 10, 3, 1)) != first || apply(put(2, 11, 0, 2, 1)) != refused || s.records.Len() > 0 {
		t.Fatal("a repeated request got another answer, or took effect")
	}
	for request := range uint64(RememberedWrites) {
		apply(&ribpb.Op{Kind: ribpb.Op_KIND_DELETE, Request: 100 + request, Id: 10})
	}
	s = throughSnapshot(t, s)
	if _, known := s.outcomes.get(1); known || s.outcomes.byRequest.Len() != RememberedWrites {
		t.Fatalf("%d answers are kept", s.outcomes.byRequest.Len())
	}
}

func FuzzLogEntry(f *testing.F) {
	entry, _ := proto.Marshal(&ribpb.Entry{Proposals: []*ribpb.Proposal{{Ops: []*ribpb.Op{
		put(1, 10, 0, 1, 2, 3), {Kind: ribpb.Op_KIND_DECIDE, Id: 10, Request: 1}, {Kind: ribpb.Op_KIND_FINISH, Id: 10, Request: 1},
		{Kind: ribpb.Op_KIND_CLAIM, Id: 1 << 63, Keep: keyOf(4).Append(nil)},
	}}}})
	f.Add(entry)
	f.Fuzz(func(t *testing.T, entry []byte) {
		r := &replica{state: newState(0, 2)}
		if _, err := r.apply(entry); err == nil {
			if err := r.state.snapshot().writeTo(bufio.NewWriter(&bytes.Buffer{})); err != nil {
				t.Fatal(err)
			}
		}
	})
}

func FuzzSnapshot(f *testing.F) {
	s := newState(0, 2)
	s.apply(&ribpb.Proposal{Ops: []*ribpb.Op{put(1, 10, 0, 1, 2, 3), put(2, 11, 0)}})
	var stored bytes.Buffer
	w := bufio.NewWriter(&stored)
	if err := s.snapshot().writeTo(w); err != nil || w.Flush() != nil {
		f.Fatal(err)
	}
	f.Add(stored.Bytes())
	f.Fuzz(func(t *testing.T, content []byte) {
		restored, err := readState(bufio.NewReader(bytes.NewReader(content)), 0, 2)
		if (restored == nil) == (err == nil) {
			t.Fatalf("got a state %v, and the error %v", restored != nil, err)
		}
	})
}

func holdsExactly(records iter.Seq[Record], want map[uint64]Record) bool {
	return maps.EqualFunc(byID(records), want, func(a, b Record) bool { return bytes.Equal(a, b) })
}

func byID(records iter.Seq[Record]) map[uint64]Record {
	all := map[uint64]Record{}
	for record := range records {
		all[record.ID()] = slices.Clone(record)
	}
	return all
}
