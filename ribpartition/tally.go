package ribpartition

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/bricks/bricks/ribpartition/ribpb"
)

const (
	// MaxCounters is the most counters in one Tally.
	MaxCounters  = 256
	maxTallySize = MaxCounters * binary.MaxVarintLen64
	// MaxAdditions is the most records in one Addition.
	MaxAdditions = 8192
	// maxSources is how many sources of additions each shard (a part of the stored sessions) remembers.
	// A source is a sender, whose last sequence number lets the shard ignore a repeat. The shard forgets the source
	// that has been silent longest.
	maxSources = 1024
)

// Tally is a record's counters, such as a session's usage, encoded as varints. They only
// grow, and the record keeps them through every write. Adding to them costs far less than
// a write: it leaves the version alone, and sends no update to any node's tables.
type Tally []byte

// TallyOf encodes counters.
func TallyOf(counters []uint64) (t Tally) {
	for len(counters) > 0 && counters[len(counters)-1] == 0 {
		counters = counters[:len(counters)-1]
	}
	for _, counter := range counters {
		t = binary.AppendUvarint(t, counter)
	}
	return t
}

// Decode fills counters from the tally. Counters that the tally lacks are set to 0.
func (t Tally) Decode(counters []uint64) {
	for ; len(t) > 0 && len(counters) > 0; counters = counters[1:] {
		counters[0], t = t.next()
	}
	clear(counters)
}

// next returns the first counter and the rest of the tally. An empty or malformed tally gives 0 and nil.
func (t Tally) next() (uint64, Tally) {
	counter, size := binary.Uvarint(t)
	if size <= 0 {
		return 0, nil
	}
	return counter, t[size:]
}

// Plus appends the counter-by-counter sum of two tallies to dst.
func (t Tally) Plus(other, dst Tally) Tally {
	for i := 0; i < MaxCounters && len(t)+len(other) > 0; i++ {
		var a, b uint64
		a, t = t.next()
		b, other = other.next()
		dst = binary.AppendUvarint(dst, a+b)
	}
	return dst
}

// Addition is a set of amounts to add to the tallies of records in one shard. It takes
// effect once, however often it is sent, provided that its source waits for success
// before it sends that shard an addition with the next sequence number.
type Addition struct {
	Source, Sequence uint64   // who adds, and a number that grows with each of its additions
	IDs              []uint64 // of the records
	Amounts          [][]byte // a Tally for each ID
}

// Add makes an addition durable, and returns each record's tally after it.
// Records that do not exist are skipped.
func (r *RIB) Add(ctx context.Context, a Addition) (tallies [][]byte, err error) {
	if len(a.IDs) == 0 || len(a.IDs) > MaxAdditions || len(a.IDs) != len(a.Amounts) {
		return nil, errors.New("an addition needs between 1 and MaxAdditions records, and one amount for each")
	}
	shard := ShardOf(a.IDs[0], len(r.replicas))
	op := &ribpb.Op{Kind: ribpb.Op_KIND_ADD, Id: a.Source, Request: a.Sequence, Ids: a.IDs, Amounts: a.Amounts}
	err = r.callLeader(ctx, shard, func(ctx context.Context, client ribpb.PeerClient) error {
		response, err := client.Propose(ctx, &ribpb.Proposal{Shard: uint32(shard), Ops: []*ribpb.Op{op}})
		tallies = response.GetTallies()
		if err == nil && len(tallies) != len(a.IDs) {
			return errors.New("the shard's leader did not return the counters of every record")
		}
		return err
	})
	return tallies, err
}

// add applies an addition, unless its sequence number shows that it was applied before.
// In the op, Id is the source and Request is the sequence number.
func (s *state) add(op *ribpb.Op) Outcome {
	isSource := func(source *ribpb.Source) bool { return source.Id == op.Id }
	if len(op.Ids) != len(op.Amounts) {
		return Outcome{Code: Invalid}
	}
	if i := slices.IndexFunc(s.sources, isSource); i >= 0 && op.Request <= s.sources[i].Sequence {
		return Outcome{}
	}
	others := slices.DeleteFunc(slices.Clone(s.sources), isSource)
	others = append(others, &ribpb.Source{Id: op.Id, Sequence: op.Request})
	s.sources = others[max(0, len(others)-maxSources):]

	var sum Tally
	for i, id := range op.Ids {
		if before := s.records.Get(id); before != nil {
			sum = before.Tally().Plus(op.Amounts[i], sum[:0])
			s.records.Set(id, before.withTally(sum))
		}
	}
	return Outcome{}
}

// tallies returns the current tally of each record, or nil for a record that does not exist.
func (r *replica) tallies(ids []uint64) [][]byte {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	tallies := make([][]byte, len(ids))
	for i, id := range ids {
		if record := r.state.records.Get(id); record != nil {
			tallies[i] = record.Tally()
		}
	}
	return tallies
}
