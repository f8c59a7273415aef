package ribpartition

import (
	"slices"

	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/base/rowindex"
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
	ring      *hugemem.Array[answer]
	byRequest *rowindex.Index
	total     int // ever remembered
}

type answer struct {
	request uint64
	Outcome
}

func newAnswers() answers {
	a := answers{ring: hugemem.New[answer](RememberedWrites), byRequest: rowindex.New()}
	a.byRequest.Reserve(2 * RememberedWrites) // it is always full, and quicker with room to spare
	return a
}

func (a *answers) get(request uint64) (Outcome, bool) {
	for row := range a.byRequest.Rows(rowindex.Hash(request)) {
		if kept := a.ring.Items[row]; kept.request == request {
			return kept.Outcome, true
		}
	}
	return Outcome{}, false
}

// remember ignores outcomes that are not final.
func (a *answers) remember(request uint64, outcome Outcome) {
	if outcome.Code == Busy || outcome.Code == pending {
		return
	}
	row := uint32(a.total % RememberedWrites)
	if a.total >= RememberedWrites {
		a.byRequest.Remove(rowindex.Hash(a.ring.Items[row].request), row)
		a.byRequest.Prefetch(rowindex.Hash(a.ring.Items[(row+Lookahead)%RememberedWrites].request))
	}
	a.ring.Items[row] = answer{request, outcome}
	a.byRequest.Add(rowindex.Hash(request), row)
	a.total++
}

// all returns the oldest first.
func (a *answers) all() []answer {
	kept, oldest := a.ring.Items[:min(a.total, RememberedWrites)], a.total%RememberedWrites
	return slices.Concat(kept[oldest:], kept[:oldest])
}
