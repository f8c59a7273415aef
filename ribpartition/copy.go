package ribpartition

import (
	"iter"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// shardCopy is a shard at one point of a feed, to be copied or audited.
type shardCopy struct {
	slots   failover.SlotSet
	records iter.Seq[Record]
	end     *ribpb.Update
}

func (p *publisher) capture(kind ribpb.Update_Kind, slots failover.SlotSet) *shardCopy {
	return &shardCopy{slots, p.leader.state.records.all(), p.copyEnd(kind)}
}

func (p *publisher) copyEnd(kind ribpb.Update_Kind) *ribpb.Update {
	end := &ribpb.Update{Kind: kind, Last: true, Number: p.number, GptDigest: new(p.builder.Digest()), News: p.news()}
	if kind == ribpb.Update_KIND_COPY {
		end.Gpt = p.builder.Image()
	}
	return end
}

func (c *shardCopy) send(send func(*ribpb.Update) error) error {
	err := send(&ribpb.Update{Kind: c.end.Kind, First: true, Slots: c.slots[:], News: c.end.News})
	for pack := range packs(c.records, func(r Record) bool { return c.end.Kind == ribpb.Update_KIND_AUDIT || r.heldIn(c.slots) }) {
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
