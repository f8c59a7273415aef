package ribpartition

import (
	"github.com/bricks/bricks/internal/hugemem"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/partialfib"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// Code says what became of a write.
type Code uint8

// The codes. With any but OK, nothing was changed.
const (
	OK       = Code(ribpb.Outcome_CODE_OK)
	NotFound = Code(ribpb.Outcome_CODE_NOT_FOUND)
	Changed  = Code(ribpb.Outcome_CODE_CHANGED) // the ID is in use, or its version is another
	KeyTaken = Code(ribpb.Outcome_CODE_KEY_TAKEN)
	Busy     = Code(ribpb.Outcome_CODE_BUSY) // another write is in the way; Write waits these out
	Invalid  = Code(ribpb.Outcome_CODE_INVALID)
	Repeated = Code(ribpb.Outcome_CODE_REPEATED) // an earlier write had the same receipt

	pending = Code(ribpb.Outcome_CODE_PENDING)
)

// Outcome is the answer to a write.
type Outcome struct {
	Code Code
	// Slot is the record's, after OK.
	Slot uint8
	// Key is a position among the record's keys, and Owner the record that has
	// that key, after KeyTaken.
	Key   uint8
	Owner uint64
}

func outcomeFrom(o *ribpb.Outcome) Outcome {
	return Outcome{Code(o.GetCode()), uint8(o.GetSlot()), uint8(o.GetKey()), o.GetOwner()}
}

func (o Outcome) message() *ribpb.Outcome {
	return &ribpb.Outcome{Code: ribpb.Outcome_Code(o.Code), Slot: uint32(o.Slot), Key: uint32(o.Key), Owner: o.Owner}
}

// RememberedWrites is how many of its latest writes a shard recognises when
// they are repeated.
const RememberedWrites = 1 << 16

// answers remembers the outcomes of the latest requests, in a fixed amount of memory.
type answers struct {
	byRequest *partialfib.Table[Outcome]
	ring      *hugemem.Array[uint64]
	total     int // ever remembered
}

func newAnswers() answers {
	// A table that is always nearly full would search long for each free slot.
	byRequest, _ := partialfib.New[Outcome](RememberedWrites * 4 / 3) // fails only for a type with pointers
	return answers{byRequest: byRequest, ring: hugemem.New[uint64](RememberedWrites)}
}

var requestHasher = keyhash.New(nil)

func hashRequest(request uint64) keyhash.Hash { return requestHasher.Sum(keyhash.Key{Lo: request}) }

func (a *answers) get(request uint64) (Outcome, bool) {
	return a.byRequest.Lookup(hashRequest(request))
}

// remember ignores outcomes that are not final.
func (a *answers) remember(request uint64, outcome Outcome) {
	if outcome.Code == Busy || outcome.Code == pending {
		return
	}
	oldest := &a.ring.Items[a.total%RememberedWrites]
	if a.total >= RememberedWrites {
		a.byRequest.Delete(hashRequest(*oldest))
	}
	*oldest = request
	a.total++
	a.byRequest.Set(hashRequest(request), outcome)
}

// all returns the requests, oldest first, and their outcomes.
func (a *answers) all() (requests []uint64, outcomes []Outcome) {
	count := min(a.total, RememberedWrites)
	requests, outcomes = make([]uint64, count), make([]Outcome, count)
	for i := range count {
		requests[i] = a.ring.Items[(a.total-count+i)%RememberedWrites]
		outcomes[i], _ = a.get(requests[i])
	}
	return requests, outcomes
}
