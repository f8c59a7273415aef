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
	Changed  = Code(ribpb.Outcome_CODE_CHANGED)   // the ID is in use, or the record has another version
	KeyTaken = Code(ribpb.Outcome_CODE_KEY_TAKEN) // another record has one of the keys
	Busy     = Code(ribpb.Outcome_CODE_BUSY)      // another write is in the way; Write retries these
	Invalid  = Code(ribpb.Outcome_CODE_INVALID)   // the write is malformed
	Repeated = Code(ribpb.Outcome_CODE_REPEATED)  // an earlier write answered the same request; see Write.Receipt

	pending = Code(ribpb.Outcome_CODE_PENDING) // the write became an intent, which has several steps; callers never see this code
)

// Outcome is the answer to a write.
type Outcome struct {
	Code Code
	// Slot is the record's slot (its failover group), if Code is OK.
	Slot uint8
	// If Code is KeyTaken, Key is the taken key's position among the record's lookup keys, and
	// Owner is the ID of the record that has the key.
	Key   uint8
	Owner uint64
}

func outcomeFrom(o *ribpb.Outcome) Outcome {
	return Outcome{Code: Code(o.GetCode()), Slot: uint8(o.GetSlot()), Key: uint8(o.GetKey()), Owner: o.GetOwner()}
}

func (o Outcome) message() *ribpb.Outcome {
	return &ribpb.Outcome{Code: ribpb.Outcome_Code(o.Code), Slot: uint32(o.Slot), Key: uint32(o.Key), Owner: o.Owner}
}

// RememberedWrites is how many of its latest writes a shard (a part of the stored sessions) recognises when they are
// repeated.
const RememberedWrites = 1 << 16

// outcomeCache holds the outcomes of a shard's latest requests in a fixed amount
// of memory, so that a repeated request gets its first outcome again.
type outcomeCache struct {
	ring      *hugemem.Array[cachedOutcome]
	byRequest *rowindex.Index // finds a request's position in ring
	total     int             // outcomes ever added
}

// cachedOutcome is the outcome of the write with a request ID.
type cachedOutcome struct {
	request uint64
	Outcome
}

func newOutcomeCache() outcomeCache {
	c := outcomeCache{ring: hugemem.New[cachedOutcome](RememberedWrites), byRequest: rowindex.New()}
	c.byRequest.Reserve(2 * RememberedWrites) // it is always full, and quicker with room to spare
	return c
}

func (c *outcomeCache) get(request uint64) (Outcome, bool) {
	for row := range c.byRequest.Rows(rowindex.Hash(request)) {
		if kept := c.ring.Items[row]; kept.request == request {
			return kept.Outcome, true
		}
	}
	return Outcome{}, false
}

// add stores an outcome, in place of the oldest once the cache is full. It ignores outcomes that are not final.
func (c *outcomeCache) add(request uint64, outcome Outcome) {
	if outcome.Code == Busy || outcome.Code == pending {
		return
	}
	row := uint32(c.total % RememberedWrites)
	if c.total >= RememberedWrites {
		c.byRequest.Remove(rowindex.Hash(c.ring.Items[row].request), row)
		c.byRequest.Prefetch(rowindex.Hash(c.ring.Items[(row+Lookahead)%RememberedWrites].request))
	}
	c.ring.Items[row] = cachedOutcome{request, outcome}
	c.byRequest.Add(rowindex.Hash(request), row)
	c.total++
}

// all returns a copy of the cached outcomes, oldest first.
func (c *outcomeCache) all() []cachedOutcome {
	kept, oldest := c.ring.Items[:min(c.total, RememberedWrites)], c.total%RememberedWrites
	return slices.Concat(kept[oldest:], kept[:oldest])
}
