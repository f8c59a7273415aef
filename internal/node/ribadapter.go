package node

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
)

// The RIB, the replicated session store, fills the forwarder's two tables (GPT and FIB) through two interfaces. The
// adapters in this file implement those interfaces, and turn each call into a message to the forwarder.

// gptAdapter presents the forwarder's global partition table as a [gpt.Table]. The table maps a key (a TEID or UE
// address) to a slot, a group of sessions that one node handles.
type gptAdapter struct{ forwarder link.Forwarder }

// Apply applies an update to a segment: the part of the GPT that has the keys of one shard (raft group) of the RIB.
func (g gptAdapter) Apply(segment int, update []byte) error {
	return link.Ask(g.forwarder, link.UpdateGPT{Segment: segment, Update: update}).Err()
}

// Digest returns a segment's checksum, by which copies of the GPT are compared.
func (g gptAdapter) Digest(segment int) uint32 {
	return link.Ask(g.forwarder, link.DigestGPT{Segment: segment})
}

// Lookup returns the slot of one key.
func (g gptAdapter) Lookup(key keyhash.Hash) gpt.Value {
	return link.Ask(g.forwarder, link.LookupGPT{Keys: []keyhash.Hash{key}})[0]
}

// LookupBatch stores the slot of each key in slots.
func (g gptAdapter) LookupBatch(keys []keyhash.Hash, slots []gpt.Value) {
	copy(slots, link.Ask(g.forwarder, link.LookupGPT{Keys: keys}))
}

// Bytes returns the size of the GPT's memory.
func (g gptAdapter) Bytes() int { return link.Ask(g.forwarder, link.GetSize{}).GPTBytes }

// fibAdapter presents the forwarder's FIB, which holds the sessions' rules, as a [ribpartition.FIB].
type fibAdapter struct{ forwarder link.Forwarder }

// sessionOf converts a RIB record to the forwarder's form of a session. The record's tally holds
// the usage counters that were last saved.
func sessionOf(record ribpartition.Record) link.Session {
	tally := record.Tally()
	// Each counter takes at least one byte of the tally.
	totals := make([]uint64, min(len(tally), len(session.Totals{})))
	tally.Decode(totals)
	return link.Session{ID: record.ID(), Version: record.Version(), Slot: record.Slot(), Rules: record.Body(), Totals: totals}
}

// Reserve tells the FIB roughly how many sessions it will hold.
func (f fibAdapter) Reserve(records int) { f.forwarder.Tell(link.Reserve{Sessions: records}) }

// Expect has the forwarder prefetch the FIB's entries for records that are about to change.
func (f fibAdapter) Expect(records []ribpartition.Record) {
	ids, keys := make([]uint64, 0, len(records)), make([]keyhash.Hash, 0, 2*len(records))
	for _, record := range records {
		ids = append(ids, record.ID())
		for _, key := range record.Keys() {
			keys = append(keys, key)
		}
	}
	f.forwarder.Tell(link.Prefetch{IDs: ids, Keys: keys})
}

// Install adds or replaces a session.
func (f fibAdapter) Install(record ribpartition.Record) error {
	return link.Ask(f.forwarder, link.Install{Session: sessionOf(record)}).Err()
}

// Remove deletes a session.
func (f fibAdapter) Remove(id uint64) { f.forwarder.Tell(link.Remove{ID: id}) }

// PassOn removes a session that has moved to another slot. The forwarder sends the session's
// late packets on to that slot.
func (f fibAdapter) PassOn(id uint64, slot uint8) { f.forwarder.Tell(link.PassOn{ID: id, Slot: slot}) }

// Compare returns an error that says how the FIB differs from a record, or nil.
func (f fibAdapter) Compare(record ribpartition.Record) error {
	return link.Ask(f.forwarder, link.Compare{Session: sessionOf(record)}).Err()
}

// Mark returns a token for this moment, to be passed to Untouched.
func (f fibAdapter) Mark() uint64 { return link.Ask(f.forwarder, link.Mark{}) }

// Untouched lists the sessions within scope that were neither installed nor compared since mark.
// The RIB finds stale entries this way. The forwarder answers a page at a time.
func (f fibAdapter) Untouched(mark uint64, scope func(id uint64) bool) (ids []uint64) {
	for page := (link.Untouched{}); !page.Done; {
		page = link.Ask(f.forwarder, link.ListUntouched{Mark: mark, From: page.Next})
		for _, id := range page.IDs {
			if scope(id) {
				ids = append(ids, id)
			}
		}
	}
	return ids
}
