package node

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition"
)

// The RIB fills a GPT and a FIB through two interfaces of its own. The adapters
// in this file implement them, and turn each call into a message to the forwarder.

// gptAdapter is the forwarder's GPT as a [gpt.Table].
type gptAdapter struct{ forwarder link.Forwarder }

func (g gptAdapter) Apply(segment int, update []byte) error {
	return link.Ask(g.forwarder, link.UpdateGPT{Segment: segment, Update: update}).Err()
}

func (g gptAdapter) Digest(segment int) uint32 {
	return link.Ask(g.forwarder, link.DigestGPT{Segment: segment})
}

func (g gptAdapter) Lookup(key keyhash.Hash) gpt.Value {
	return link.Ask(g.forwarder, link.LookupGPT{Keys: []keyhash.Hash{key}})[0]
}

func (g gptAdapter) LookupBatch(keys []keyhash.Hash, slots []gpt.Value) {
	copy(slots, link.Ask(g.forwarder, link.LookupGPT{Keys: keys}))
}

func (g gptAdapter) Bytes() int { return link.Ask(g.forwarder, link.GetStats{}).Size.GPTBytes }

// fibAdapter is the forwarder's FIB as a [ribpartition.FIB].
type fibAdapter struct{ forwarder link.Forwarder }

// sessionOf takes a RIB record apart.
func sessionOf(record ribpartition.Record) link.Session {
	tally := record.Tally()
	// Each counter takes at least one byte of the tally.
	totals := make([]uint64, min(len(tally), len(session.Totals{})))
	tally.Decode(totals)
	return link.Session{ID: record.ID(), Version: record.Version(), Slot: record.Slot(), Rules: record.Body(), Totals: totals}
}

func (f fibAdapter) Reserve(records int) { f.forwarder.Tell(link.Reserve{Sessions: records}) }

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

func (f fibAdapter) Install(record ribpartition.Record) error {
	return link.Ask(f.forwarder, link.Install{Session: sessionOf(record)}).Err()
}

func (f fibAdapter) Remove(id uint64) { f.forwarder.Tell(link.Remove{ID: id}) }

func (f fibAdapter) PassOn(id uint64, slot uint8) { f.forwarder.Tell(link.PassOn{ID: id, Slot: slot}) }

func (f fibAdapter) Compare(record ribpartition.Record) error {
	return link.Ask(f.forwarder, link.Compare{Session: sessionOf(record)}).Err()
}

func (f fibAdapter) Mark() uint64 { return link.Ask(f.forwarder, link.Mark{}) }

func (f fibAdapter) Untouched(mark uint64, scope func(id uint64) bool) (ids []uint64) {
	for part := (link.Untouched{}); !part.Done; {
		part = link.Ask(f.forwarder, link.ListUntouched{Mark: mark, From: part.Next})
		for _, id := range part.IDs {
			if scope(id) {
				ids = append(ids, id)
			}
		}
	}
	return ids
}
