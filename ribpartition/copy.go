package ribpartition

import (
	"iter"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition/internal/recordstore"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// shardCopy is the records of one shard (a part of the stored sessions) as of one numbered update. The shard's leader
// sends it to a node either to be installed (a copy) or to be compared with the node's tables (an audit).
type shardCopy struct {
	slots   failover.SlotSet // the slots (failover groups) whose records the node keeps in its FIB
	records iter.Seq[Record]
	end     *ribpb.Update // the last message; its Kind tells a copy from an audit
}

// capture returns the shard as it is now. The caller holds the replica's mutex.
func (p *publisher) capture(kind ribpb.Update_Kind, slots failover.SlotSet) *shardCopy {
	return &shardCopy{slots: slots, records: p.leader.state.records.All(), end: p.copyEnd(kind)}
}

// copyEnd returns the message that ends a copy or an audit. It has the digest of the shard's part of the global
// partition table (GPT), and for a copy that part itself.
func (p *publisher) copyEnd(kind ribpb.Update_Kind) *ribpb.Update {
	end := &ribpb.Update{Kind: kind, Last: true, Number: p.number, GptDigest: new(p.builder.Digest()), News: p.news()}
	if kind == ribpb.Update_KIND_COPY {
		end.Gpt = p.builder.Image()
	}
	return end
}

// send sends an opening message, the records and the end. A copy has only the records of the node's slots; an audit has all.
func (c *shardCopy) send(send func(*ribpb.Update) error) error {
	err := send(&ribpb.Update{Kind: c.end.Kind, First: true, Slots: c.slots[:], News: c.end.News})
	wanted := func(r Record) bool { return c.end.Kind == ribpb.Update_KIND_AUDIT || r.heldIn(c.slots) }
	for pack := range recordstore.Packs(c.records, wanted) {
		if err != nil {
			break
		}
		err = send(&ribpb.Update{Kind: c.end.Kind, Changes: pack})
	}
	if err != nil {
		return err
	}
	return send(c.end)
}
