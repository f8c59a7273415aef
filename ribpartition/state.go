package ribpartition

import (
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/rowindex"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/partialfib"
	"github.com/bricks/bricks/ribpartition/internal/recordstore"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// state is the replicated state machine of one shard, a raft group that stores part of the sessions. It has the shard's
// records (one for each session), and the owners of the lookup keys (TEIDs and UE addresses) that hash to the shard. It
// does no I/O and reads no clock.
type state struct {
	shard, shards int // this shard's number, and how many shards there are

	records *recordstore.Store[Record] // the records whose ID belongs to this shard
	// A claim reserves a key for a record, so that no key has two owners. claims has the keys of this shard that the
	// field records does not cover: the keys of other shards' records, and the keys that an intent (a write of several
	// steps) has reserved.
	claims *partialfib.Table[owner]

	intents  map[uint64]*ribpb.Intent // by record ID; an intent is replaced, never changed in place
	fences   map[uint32]*ribpb.Fence  // by shard: the term and number of its leader's latest proposal; see acceptFence
	outcomes outcomeCache             // of recent requests, so that a repeated request has no second effect
	receipts receiptCache             // the callers' replies to recent writes
	sources  []*ribpb.Source          // each source's last addition to the counters; the slice is replaced, never changed

	lastVersion uint64                    // the record version given out last
	revision    uint64                    // counts the changes to records
	bySlot      [failover.MaxSlots]uint32 // records in each slot (failover group); a moving record counts in its old slot

	observer observer // nil unless this replica leads
}

// owner is the record that a key leads to.
type owner struct {
	id   uint64
	slot uint8
	// firm is false while an intent may yet take or give up the key. Another write
	// that wants the key must then wait, because KeyTaken might turn out to be wrong.
	firm bool
}

// observer is told of each change to a shard's keys and records as it is applied.
// In recordChanged, before is empty for a new record and after is empty for a deleted record.
type observer interface {
	keySet(key keyhash.Hash, slot uint8)
	keyDeleted(key keyhash.Hash)
	recordChanged(before, after Record)
}

func newState(shard, shards int) *state {
	s := &state{
		shard:    shard,
		shards:   shards,
		outcomes: newOutcomeCache(),
		intents:  map[uint64]*ribpb.Intent{},
		fences:   map[uint32]*ribpb.Fence{},
	}
	s.records = recordstore.New[Record](s.owns)
	s.claims, _ = partialfib.New[owner](0) // fails only for a type with pointers
	return s
}

// owns reports whether key hashes to this shard.
func (s *state) owns(key keyhash.Hash) bool { return key.Part(s.shards) == s.shard }

func (r Record) asOwner() owner { return owner{id: r.ID(), slot: r.RoutedSlot(), firm: true} }

func (s *state) ownerOf(key keyhash.Hash) (owner, bool) {
	if record := s.records.WithKey(key); record != nil {
		return record.asOwner(), true
	}
	return s.claims.Lookup(key)
}

// keys yields every key of this shard that has an owner.
func (s *state) keys(yield func(keyhash.Hash, owner) bool) {
	for record := range s.records.All() {
		for i, key := range record.Keys() {
			if s.owns(key) && record.position(key) == i && !yield(key, record.asOwner()) {
				return
			}
		}
	}
	s.claims.All()(yield)
}

// prefetch readies the CPU cache for storing a record, which need not be valid.
func (s *state) prefetch(record Record) {
	if record.valid() {
		s.records.Prefetch(record)
	}
}

// apply carries out a committed proposal, and returns the outcome of each op.
func (s *state) apply(proposal *ribpb.Proposal) []Outcome {
	outcomes := make([]Outcome, len(proposal.Ops))
	stale := false
	if proposal.Fence != nil {
		stale = !s.acceptFence(proposal.Fence)
	}
	for i, op := range proposal.Ops {
		if i%Lookahead == 0 {
			for _, op := range proposal.Ops[i:min(i+Lookahead, len(proposal.Ops))] {
				s.prefetch(op.Record)
				s.outcomes.byRequest.Prefetch(rowindex.Hash(op.Request))
			}
		}
		switch {
		case stale:
			outcomes[i].Code = Busy
		case op.Kind == ribpb.Op_KIND_PUT || op.Kind == ribpb.Op_KIND_DELETE:
			outcomes[i] = s.writeOnce(op)
		case op.Kind == ribpb.Op_KIND_CLAIM:
			outcomes[i] = s.claim(op)
		case op.Kind == ribpb.Op_KIND_DECIDE:
			s.decide(op.Id, op.Request, outcomeFrom(op.Outcome))
		case op.Kind == ribpb.Op_KIND_SETTLE:
			s.settle(op)
		case op.Kind == ribpb.Op_KIND_FINISH:
			s.finish(op.Id, op.Request)
		case op.Kind == ribpb.Op_KIND_ADD:
			outcomes[i] = s.add(op)
		default:
			outcomes[i].Code = Invalid
		}
	}
	return outcomes
}

// writeOnce applies a put or a delete, unless the request is a repeat: then it returns the first outcome again.
func (s *state) writeOnce(op *ribpb.Op) Outcome {
	outcome, repeated := s.outcomes.get(op.Request)
	if !repeated {
		outcome = s.write(op)
		s.outcomes.add(op.Request, outcome)
	}
	return outcome
}

// write checks a put or a delete and applies it. A write that moves the record, or
// changes its keys in other shards, only begins here as an intent, and is pending.
func (s *state) write(op *ribpb.Op) Outcome {
	before, after := s.records.Get(op.Id), Record(op.Record)
	isPut := op.Kind == ribpb.Op_KIND_PUT
	switch {
	case ShardOf(op.Id, s.shards) != s.shard || isPut != (len(after) > 0) || isPut && (!after.valid() || after.ID() != op.Id):
		return Outcome{Code: Invalid}
	case s.receipts.find(op.Receipt) != nil:
		return Outcome{Code: Repeated}
	case s.intents[op.Id] != nil:
		return Outcome{Code: Busy}
	case before == nil && (!isPut || op.IfVersion != 0):
		return Outcome{Code: NotFound}
	case before != nil && (isPut || op.IfVersion != 0) && before.Version() != op.IfVersion:
		return Outcome{Code: Changed}
	}
	for position, key := range after.Keys() {
		if outcome := s.checkKey(key, position, op.Id); outcome.Code != OK {
			return outcome
		}
	}
	if isPut {
		s.lastVersion++
		if before != nil {
			after.stamp(s.lastVersion, before.Slot())
		} else {
			after.stamp(s.lastVersion, after.Slot())
		}
	}
	if s.foreignKeysDiffer(before, after) || isPut && after.moving() {
		return s.begin(op, before, after)
	}
	s.replace(op.Id, after)
	s.receipts.add(op.Receipt)
	return successOutcome(after)
}

// successOutcome returns the outcome of a write that stored after, or deleted the record if after is empty.
func successOutcome(after Record) (outcome Outcome) {
	if len(after) > 0 {
		outcome.Slot = after.Slot()
	}
	return outcome
}

// checkKey returns OK if this shard lets record id have key. A KeyTaken outcome names the key by position.
func (s *state) checkKey(key keyhash.Hash, position int, id uint64) Outcome {
	switch current, taken := s.ownerOf(key); {
	case !taken || current.id == id:
		return Outcome{}
	case current.firm:
		return Outcome{Code: KeyTaken, Key: uint8(position), Owner: current.id}
	default:
		return Outcome{Code: Busy}
	}
}

// foreignKeysDiffer reports whether a and b differ in the keys that hash to other shards.
func (s *state) foreignKeysDiffer(a, b Record) bool {
	lacks := func(a, b Record) bool {
		for _, key := range a.Keys() {
			if !s.owns(key) && !b.has(key) {
				return true
			}
		}
		return false
	}
	return lacks(a, b) || lacks(b, a)
}

// replace stores after, or deletes the record if after is empty. It keeps the record's
// counters, drops this shard's claims on the keys of after, and tells the observer.
func (s *state) replace(id uint64, after Record) {
	before := s.records.Get(id)
	if before != nil {
		s.bySlot[before.RoutedSlot()]--
		if len(after) > 0 && len(before.Tally()) > 0 {
			after = after.withTally(before.Tally())
		}
	}
	if len(after) > 0 {
		s.bySlot[after.RoutedSlot()]++
	}
	s.records.Set(id, after)
	s.revision++
	for _, key := range after.Keys() {
		s.claims.Delete(key)
	}
	if s.observer == nil {
		return
	}
	for _, key := range before.Keys() {
		if s.owns(key) && !after.has(key) {
			s.observer.keyDeleted(key)
		}
	}
	for _, key := range after.Keys() {
		if s.owns(key) {
			s.observer.keySet(key, after.RoutedSlot())
		}
	}
	s.observer.recordChanged(before, after)
}

func (s *state) setClaim(key keyhash.Hash, to owner) {
	s.claims.Set(key, to)
	if s.observer != nil {
		s.observer.keySet(key, to.slot)
	}
}

// releaseClaim removes the claim on key, if record id has it.
func (s *state) releaseClaim(key keyhash.Hash, id uint64) {
	if current, taken := s.claims.Lookup(key); taken && current.id == id {
		s.claims.Delete(key)
		if s.observer != nil {
			s.observer.keyDeleted(key)
		}
	}
}
