package ribpartition

import (
	"context"
	"slices"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition/internal/recordstore"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// sender writes one gRPC stream from the leader of a shard (a part of the stored sessions) to a node: first a copy of
// the shard, then numbered updates.
type sender struct {
	*feed
	send func(*ribpb.Update) error

	slots failover.SlotSet // the slots (failover groups) whose records the node gets

	// When the node's slots change, it gets a partial copy: only the records to add and to remove.
	// That copy goes a part at a time between the updates, so writes need not wait for it.
	inPartialCopy bool
	oldSlots      failover.SlotSet // the node's slots before the change
	unvisited     int              // the record store's rows below this number are still to be copied
}

// sendBatch is the messages that the sender collects under the replica's mutex, to send without it.
type sendBatch struct {
	updates  []*ribpb.Update
	fullCopy *shardCopy // a copy or an audit of the whole shard, sent after updates; or nil
}

// run sends until the stream fails or ctx ends. helloAck is the node's first answer.
func (s *sender) run(ctx context.Context, helloAck *ribpb.Ack) {
	l := s.publisher.leader
	for next := s.resume(helloAck); ; {
		for _, update := range next.updates {
			if err := s.send(update); err != nil {
				return
			}
		}
		if next.fullCopy != nil {
			if err := next.fullCopy.send(s.send); err != nil {
				return
			}
		}
		err := s.work.until(ctx, &l.mutex, func() bool {
			next = sendBatch{}
			if l.leader == l {
				next = s.nextBatch()
			}
			return len(next.updates) > 0 || next.fullCopy != nil
		})
		if err != nil {
			return
		}
	}
}

// resume returns a stream's first messages. A node that followed the last leader to the end needs only this leader's
// segment of the global partition table. For any other node resume returns nothing, and nextBatch then makes a full
// copy.
func (s *sender) resume(helloAck *ribpb.Ack) sendBatch {
	l := s.publisher.leader
	l.mutex.Lock()
	defer l.mutex.Unlock()
	start := s.start
	s.start = nil
	if start == nil || !s.synced || helloAck.Revision == nil || *helloAck.Revision != start.News.Revision {
		s.synced, s.queue = false, nil
		return sendBatch{}
	}
	s.slots = ribpb.SlotSet(helloAck.Copied)
	return sendBatch{updates: []*ribpb.Update{s.partialStart(), start}}
}

// partialStart returns the message that opens a partial copy.
func (s *sender) partialStart() *ribpb.Update {
	return &ribpb.Update{
		Kind:    ribpb.Update_KIND_COPY,
		First:   true,
		Partial: true,
		Slots:   slices.Clone(s.slots[:]),
		News:    s.publisher.news(),
	}
}

// nextBatch returns the queued updates, and the next piece of any copy or audit that is due. An audit is a copy that
// the node only compares with its tables. The caller holds the replica's mutex.
func (s *sender) nextBatch() (next sendBatch) {
	for _, u := range s.queue {
		next.updates = append(next.updates, s.message(u))
	}
	s.queue = nil
	switch p := s.publisher; {
	case !s.synced:
		s.slots, s.synced = s.wanted, true
		s.inPartialCopy, s.unvisited = false, 0
		next.fullCopy = p.capture(ribpb.Update_KIND_COPY, s.slots)
	case s.inPartialCopy:
		if s.answered {
			next.updates = append(next.updates, s.nextPart())
			s.answered = false
		}
	case s.wanted != s.slots:
		s.oldSlots, s.slots = s.slots, s.wanted
		s.inPartialCopy, s.unvisited = true, p.leader.state.records.Rows()
		next.updates = append(next.updates, s.partialStart())
	case s.askedAudit != nil && s.sentAudit == nil:
		next.fullCopy = p.capture(ribpb.Update_KIND_AUDIT, s.slots)
		s.sentAudit, s.askedAudit = s.askedAudit, nil
	}
	return next
}

// nextPart returns the next part of a partial copy. It reads the records as they are
// now, so no record is older than an update that was sent before it.
func (s *sender) nextPart() *ribpb.Update {
	p, part := s.publisher, &ribpb.Update{Kind: ribpb.Update_KIND_COPY}
	for range min(s.unvisited, 2*recordsPerPart) {
		s.unvisited--
		record := p.leader.state.records.InRow(uint32(s.unvisited))
		if wants, has := record.heldIn(s.slots), record.heldIn(s.oldSlots); wants && !has {
			part.Changes = recordstore.AppendItem(part.Changes, record)
		} else if has && !wants {
			part.Changes = appendRemoval(part.Changes, record)
		}
	}
	if s.unvisited == 0 {
		part.Last, part.Number, part.News = true, p.number, p.news()
		s.inPartialCopy = false
	}
	return part
}

// message returns the wire form of u, with only the changes that concern this node.
func (s *sender) message(u *update) *ribpb.Update {
	message := &ribpb.Update{Kind: ribpb.Update_KIND_CHANGES, Number: u.number, Gpt: u.gpt, GptDigest: u.digest, News: u.news}
	for _, c := range u.changes {
		switch mayHave := c.before.heldIn(s.slots) || s.inPartialCopy && c.before.heldIn(s.oldSlots); {
		case c.after.heldIn(s.slots):
			message.Changes = recordstore.AppendItem(message.Changes, c.after)
		case mayHave && len(c.after) > 0:
			message.Changes = appendMove(message.Changes, c.after)
		case mayHave:
			message.Changes = appendRemoval(message.Changes, c.before)
		}
	}
	return message
}
