package ribpartition

import (
	"context"
	"slices"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// sender writes one stream of a feed: a copy to begin with, then updates.
type sender struct {
	*feed
	send func(*ribpb.Update) error

	slots failover.SlotSet // whose records the node gets

	// When the node's slots change, it gets a partial copy. That goes a part at a
	// time between the updates, so writes need not wait for it.
	adjusting bool
	had       failover.SlotSet
	unvisited int // the rows below this one
}

// sendBatch is what the sender takes from the publisher at one moment.
type sendBatch struct {
	updates []*ribpb.Update
	whole   *shardCopy
}

func (s *sender) run(ctx context.Context, greeting *ribpb.Ack) {
	l := s.publisher.leader
	for next := s.resume(greeting); ; {
		for _, update := range next.updates {
			if s.send(update) != nil {
				return
			}
		}
		if next.whole != nil && next.whole.send(s.send) != nil {
			return
		}
		if s.work.until(ctx, &l.mutex, func() bool {
			if next = (sendBatch{}); l.leader == l {
				next = s.take()
			}
			return len(next.updates) > 0 || next.whole != nil
		}) != nil {
			return
		}
	}
}

// resume lets a node that followed the last leader to the end carry on, with
// only this leader's GPT.
func (s *sender) resume(greeting *ribpb.Ack) sendBatch {
	l := s.publisher.leader
	l.mutex.Lock()
	defer l.mutex.Unlock()
	start := s.start
	if s.start = nil; start == nil || !s.synced || greeting.Revision == nil || *greeting.Revision != start.News.Revision {
		s.synced, s.queue = false, nil
		return sendBatch{}
	}
	s.slots = ribpb.SlotSet(greeting.Copied)
	return sendBatch{updates: []*ribpb.Update{s.partialStart(), start}}
}

func (s *sender) partialStart() *ribpb.Update {
	return &ribpb.Update{
		Kind:    ribpb.Update_KIND_COPY,
		First:   true,
		Partial: true,
		Slots:   slices.Clone(s.slots[:]),
		News:    s.publisher.news(),
	}
}

// take runs under the replica's mutex.
func (s *sender) take() (next sendBatch) {
	for _, u := range s.queue {
		next.updates = append(next.updates, s.message(u))
	}
	s.queue = nil
	switch p := s.publisher; {
	case !s.synced:
		s.slots, s.synced, s.adjusting, s.unvisited = s.wanted, true, false, 0
		next.whole = p.capture(ribpb.Update_KIND_COPY, s.slots)
	case s.adjusting:
		if s.answered {
			next.updates, s.answered = append(next.updates, s.nextPart()), false
		}
	case s.wanted != s.slots:
		s.had, s.slots, s.adjusting, s.unvisited = s.slots, s.wanted, true, p.leader.state.records.rows
		next.updates = append(next.updates, s.partialStart())
	case s.askedAudit != nil && s.sentAudit == nil:
		next.whole, s.sentAudit, s.askedAudit = p.capture(ribpb.Update_KIND_AUDIT, s.slots), s.askedAudit, nil
	}
	return next
}

// nextPart reads the records as they are now, so none is older than an update before it.
func (s *sender) nextPart() *ribpb.Update {
	p, part := s.publisher, &ribpb.Update{Kind: ribpb.Update_KIND_COPY}
	for range min(s.unvisited, 2*recordsPerPart) {
		s.unvisited--
		record := p.leader.state.records.inRow(uint32(s.unvisited))
		if wants, has := record.heldIn(s.slots), record.heldIn(s.had); wants && !has {
			part.Changes = appendItem(part.Changes, record)
		} else if has && !wants {
			part.Changes = appendRemoval(part.Changes, record)
		}
	}
	if s.unvisited == 0 {
		part.Last, part.Number, part.News, s.adjusting = true, p.number, p.news(), false
	}
	return part
}

// message is an update with the changes that concern this node.
func (s *sender) message(u *update) *ribpb.Update {
	message := &ribpb.Update{Kind: ribpb.Update_KIND_CHANGES, Number: u.number, Gpt: u.gpt, GptDigest: u.digest, News: u.news}
	for _, c := range u.changes {
		switch mayHave := c.before.heldIn(s.slots) || s.adjusting && c.before.heldIn(s.had); {
		case c.after.heldIn(s.slots):
			message.Changes = appendItem(message.Changes, c.after)
		case mayHave && len(c.after) > 0:
			message.Changes = appendMove(message.Changes, c.after)
		case mayHave:
			message.Changes = appendRemoval(message.Changes, c.before)
		}
	}
	return message
}
