package ribpartition

import (
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// A shard is a raft group that stores part of the records. A record's ID picks its home shard, and each of its
// lookup keys belongs to the shard that the key's hash picks. A shard keeps a claim for each of its keys whose
// record is stored elsewhere, or not yet. A claim is firm once no unfinished write can change it.
//
// A write that moves a record to another slot (failover group), or changes which keys it has in other shards, is
// an intent. The record is locked from the first step to the last:
//
//	begin   home shard    claim its own new keys, not yet firmly
//	claim   other shards  claim new keys likewise, and make the claims to be given up not firm
//	decide  home shard    the write takes effect, or is refused; the nodes of
//	                      both the old and the new slot get the record
//	settle  other shards  make claims firm or release them; their keys now lead packets to the new slot
//	finish  home shard    its keys lead packets to the new slot; the old slot's nodes drop the record
//
// The home shard's leader sends the claim and settle steps with a fence: its term and a sequence number.
// The other shard refuses a step whose fence is older than the last that it accepted from that home shard.
//
// Each step is installed on every live node before the next begins, so a move
// loses no packet. Each step is safe to repeat, so a new leader simply carries on.

// begin stores the intent and reserves its new keys in this shard. It decides at once if no other shard's keys change.
func (s *state) begin(op *ribpb.Op, before, after Record) Outcome {
	s.intents[op.Id] = &ribpb.Intent{Request: op.Request, Id: op.Id, Before: before, After: after, Receipt: op.Receipt}
	for _, key := range after.Keys() {
		if s.owns(key) && !before.has(key) {
			s.setClaim(key, owner{id: op.Id, slot: after.Slot(), firm: false})
		}
	}
	if !s.foreignKeysDiffer(before, after) {
		s.decide(op.Id, op.Request, Outcome{})
	}
	return Outcome{Code: pending}
}

// acceptFence records the fence of a proposal from another shard's leader, and reports whether the proposal is
// current. It refuses what a deposed leader sent, or what the network delayed.
func (s *state) acceptFence(fence *ribpb.Fence) bool {
	last := s.fences[fence.Home]
	if fence.Term < last.GetTerm() || fence.Term == last.GetTerm() && fence.Sequence < last.GetSequence() {
		return false
	}
	s.fences[fence.Home] = fence
	return true
}

// claim reserves the keys in op.Keep, unless another record has any of them, and marks those in op.Release as not firm.
func (s *state) claim(op *ribpb.Op) Outcome {
	for position, key := range hashesIn(op.Keep) {
		if outcome := s.checkKey(key, position, op.Id); outcome.Code != OK {
			return outcome
		}
	}
	for _, key := range hashesIn(op.Keep) {
		if _, has := s.ownerOf(key); !has && s.owns(key) {
			s.setClaim(key, owner{id: op.Id, slot: uint8(op.Slot), firm: false})
		}
	}
	for _, key := range hashesIn(op.Release) {
		if current, has := s.claims.Lookup(key); has && current.id == op.Id {
			s.setClaim(key, owner{id: op.Id, slot: current.slot, firm: false})
		}
	}
	return Outcome{}
}

// decide applies the intent's write if outcome is OK. Otherwise it releases the keys that begin reserved.
func (s *state) decide(id, request uint64, outcome Outcome) {
	intent := s.intents[id]
	if intent == nil || intent.Request != request || intent.Outcome != nil {
		return
	}
	before, after := Record(intent.Before), Record(intent.After)
	if outcome.Code == OK {
		outcome = successOutcome(after)
		s.replace(id, after)
		s.receipts.add(intent.Receipt)
	} else {
		for _, key := range after.Keys() {
			if !before.has(key) {
				s.releaseClaim(key, id)
			}
		}
	}
	s.intents[id] = &ribpb.Intent{Request: request, Id: id, Before: before, After: after, Outcome: outcome.message()}
}

// settle makes the claims on the keys in op.Keep firm, with the final slot, and releases those in op.Release.
func (s *state) settle(op *ribpb.Op) {
	for _, key := range hashesIn(op.Keep) {
		if current, has := s.claims.Lookup(key); has && current.id == op.Id {
			s.setClaim(key, owner{id: op.Id, slot: uint8(op.Slot), firm: true})
		}
	}
	for _, key := range hashesIn(op.Release) {
		s.releaseClaim(key, op.Id)
	}
}

// finish ends a decided intent: it completes any move, unlocks the record and caches the outcome.
func (s *state) finish(id, request uint64) {
	intent := s.intents[id]
	if intent == nil || intent.Request != request || intent.Outcome == nil {
		return
	}
	if record := s.records.Get(id); record != nil && record.moving() {
		s.replace(id, record.withMoveFinished())
	}
	delete(s.intents, id)
	s.outcomes.add(request, outcomeFrom(intent.Outcome))
}

// foreignOps returns an intent's next op for each other shard that it concerns:
// a claim step until the intent is decided, and a settle step after.
func foreignOps(intent *ribpb.Intent, home, shards int) map[int]*ribpb.Op {
	kind := ribpb.Op_KIND_CLAIM
	final, other := Record(intent.After), Record(intent.Before)
	if intent.Outcome != nil {
		kind = ribpb.Op_KIND_SETTLE
		if Code(intent.Outcome.Code) != OK {
			final, other = other, final
		}
	}
	ops := map[int]*ribpb.Op{}
	opFor := func(key keyhash.Hash) *ribpb.Op {
		shard := key.Part(shards)
		if ops[shard] == nil {
			ops[shard] = &ribpb.Op{Kind: kind, Id: intent.Id, Slot: uint32(successOutcome(final).Slot)}
		}
		return ops[shard]
	}
	for _, key := range final.Keys() {
		op := opFor(key)
		op.Keep = key.Append(op.Keep)
	}
	for _, key := range other.Keys() {
		if !final.has(key) {
			op := opFor(key)
			op.Release = key.Append(op.Release)
		}
	}
	delete(ops, home)
	return ops
}
