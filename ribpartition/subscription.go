package ribpartition

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// maxDifferences is the most differences that a node reports when it compares its tables with one shard.
const maxDifferences = 100

// Lookahead is how many records are prefetched for at once. In large tables, most of the
// time spent on a record goes to cache misses, and the misses of several records can overlap.
const Lookahead = gpt.Lookahead

// FIB is a node's forwarding table. It keeps the records (sessions) of the slots (failover groups) that it handles or
// is the standby for. The shards, which each store a part of the records, call it concurrently.
type FIB interface {
	// Reserve tells the FIB roughly how many records it will hold in all.
	Reserve(records int)
	// Expect lets the FIB prefetch for up to Lookahead records that are about to change.
	// Only their IDs and keys may be read.
	Expect([]Record)
	// Install adds or replaces a record.
	Install(Record) error
	// Remove takes out a record, if it is there.
	Remove(id uint64)
	// PassOn takes out a record that has moved to another slot. The FIB may send late packets on to that slot's node.
	PassOn(id uint64, slot uint8)
	// Compare returns an error that says how the FIB differs from a record, or nil.
	Compare(Record) error
	// Mark returns a token for this moment, to be passed to Untouched.
	Mark() uint64
	// Untouched lists the records within scope that were neither installed nor
	// compared since mark.
	Untouched(mark uint64, scope func(id uint64) bool) []uint64
}

// subscription is this node's end of one shard's feed: the stream of numbered updates
// by which the shard's leader keeps this node's FIB and global partition table (GPT) up to date.
type subscription struct {
	rib   *RIB
	shard int

	// These fields are read without the mutex, by the forwarder among others.
	source atomic.Pointer[feedSource]
	copied atomic.Pointer[failover.SlotSet] // the slots whose records are all in the FIB; nil until the first copy
	news   atomic.Pointer[ribpb.News]       // the shard's status, from the latest update

	mutex    sync.Mutex // admits one update at a time, and only from the latest stream
	complete bool       // whether the FIB has exactly the shard's changes up to news.Revision
}

// feedSource is the leader that a shard's updates come from.
type feedSource struct {
	term   uint64
	leader failover.Node
	ctx    context.Context         // ends when a later term's leader appears
	depose context.CancelCauseFunc // ends ctx
	stream *receiver               // the leader's latest stream
}

// receiver applies the messages of one stream. A message holds changes, or part of a copy
// of the shard to install, or part of an audit: a copy to compare with the tables.
type receiver struct {
	*subscription
	number  uint64           // of the last update, or 0 before the first copy
	slots   failover.SlotSet // the slots whose records the leader sends
	changes []Record         // of the update at hand

	// The state of a copy or an audit under way.
	mark        uint64   // the FIB's Mark at the first message
	partial     bool     // the copy leaves out records that the node has already
	differences []string // what the audit has found so far
}

// excludes reports whether the shard's leader has said that node is not in the raft group.
func (s *subscription) excludes(node failover.Node) bool {
	news := s.news.Load()
	return news != nil && !failover.NodeSet(news.Replicas).Has(node)
}

// serve applies and acknowledges the updates of a stream that began with hello. It returns
// at the first error, and the leader then opens a new stream with a fresh copy.
func (s *subscription) serve(hello *ribpb.Update, stream ribpb.Peer_FeedServer) error {
	r, helloAck, err := s.accept(hello)
	if err != nil {
		return err
	}
	acks := newAcknowledger(stream, func() failover.SlotSet { return s.rib.Meta().SlotsHeldBy(s.rib.self) })
	defer acks.close()
	for ack := helloAck; err == nil; {
		if err := acks.send(ack); err != nil {
			return err
		}
		var update *ribpb.Update
		update, err = stream.Recv()
		if err != nil {
			return err
		}
		acks.busy()
		ack, err = r.handle(update)
	}
	if !errors.Is(err, errDeposed) && !errors.Is(err, errSuperseded) {
		s.rib.log.Error().Err(err).Int("shard", s.shard).Msg("asking for a fresh copy")
	}
	return err
}

var (
	// errDeposed tells a leader to stop.
	errDeposed = status.Error(codes.Aborted, "a later term's leader feeds this node")
	// errSuperseded lets the leader try again: the later stream may be a dead stream that the network delayed.
	errSuperseded = errors.New("another stream has taken this one's place")
)

// accept makes a new stream the current stream, unless its term is stale. It returns the
// stream's receiver, and the answer to hello, which says what this node has already.
func (s *subscription) accept(hello *ribpb.Update) (*receiver, *ribpb.Ack, error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	next := &feedSource{term: hello.Term, leader: failover.Node(hello.Leader), stream: &receiver{subscription: s}}
	switch last := s.source.Load(); {
	case last != nil && hello.Term < last.term:
		return nil, nil, errDeposed
	case last != nil && hello.Term == last.term:
		next.ctx, next.depose = last.ctx, last.depose
	default:
		next.ctx, next.depose = context.WithCancelCause(context.Background())
		if last != nil {
			defer last.depose(errNotLeader)
		}
	}
	s.source.Store(next)
	helloAck := &ribpb.Ack{}
	if s.complete {
		helloAck.Revision, helloAck.Copied = new(s.news.Load().GetRevision()), s.copied.Load()[:]
	}
	return next.stream, helloAck, nil
}

// handle applies one message of the stream, and returns its acknowledgement.
func (r *receiver) handle(update *ribpb.Update) (*ribpb.Ack, error) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if r.source.Load().stream != r {
		return nil, errSuperseded
	}
	acceptable := isChange
	if update.Kind == ribpb.Update_KIND_AUDIT {
		acceptable = Record.valid
	}
	var err error
	r.changes, err = unpack(r.changes[:0], update.Changes, acceptable)
	if err != nil {
		return nil, fmt.Errorf("an update has %w", err)
	}
	if update.First {
		r.mark, r.differences, r.partial = r.rib.fib.Mark(), nil, update.Partial
	}
	var audit *ribpb.AuditResponse
	switch update.Kind {
	case ribpb.Update_KIND_CHANGES:
		err = r.applyChanges(update)
		r.complete = r.complete && err == nil
	case ribpb.Update_KIND_COPY:
		err = r.applyCopy(update)
		r.complete = err == nil && update.Last
	case ribpb.Update_KIND_AUDIT:
		audit = r.compareAudit(update)
	default:
		err = fmt.Errorf("an update of unknown kind %d", update.Kind)
	}
	return &ribpb.Ack{Number: r.number, Audit: audit}, err
}

// applyChanges applies an update, which must be the next in number.
func (r *receiver) applyChanges(update *ribpb.Update) error {
	if r.number == 0 || update.Number != r.number+1 {
		return fmt.Errorf("update %d follows update %d", update.Number, r.number)
	}
	if err := r.install(); err != nil {
		return err
	}
	return r.finishUpdate(update)
}

// applyCopy installs one part of a copy. After the last part of a full copy, it removes the records that the copy lacked.
func (r *receiver) applyCopy(update *ribpb.Update) error {
	if update.First {
		r.slots = ribpb.SlotSet(update.Slots)
		if copied := r.copied.Load(); copied != nil {
			r.copied.Store(new(copied.And(r.slots)))
			r.rib.conditionChanged()
		}
		held := 0
		for slot, count := range update.News.GetRecordsBySlot() {
			if r.slots.Has(uint8(slot)) {
				held += int(count)
			}
		}
		r.rib.fib.Reserve(held * len(r.rib.subscriptions)) // as the shards are about equal
	}
	if err := r.install(); err != nil {
		return err
	}
	if !update.Last {
		return nil
	}
	if err := r.finishUpdate(update); err != nil {
		return err
	}
	if !r.partial {
		for _, id := range r.untouched() {
			r.rib.fib.Remove(id)
		}
	}
	r.copied.Store(new(r.slots))
	r.rib.conditionChanged()
	return nil
}

// untouched returns the IDs of this shard's records in the FIB that the current copy or audit has not mentioned.
func (r *receiver) untouched() []uint64 {
	return r.rib.fib.Untouched(r.mark, func(id uint64) bool { return ShardOf(id, len(r.rib.subscriptions)) == r.shard })
}

// install applies the current message's changes to the FIB.
func (r *receiver) install() error {
	for changes := range slices.Chunk(r.changes, Lookahead) {
		r.rib.fib.Expect(changes)
		for _, change := range changes {
			switch len(change) {
			case removalSize:
				r.rib.fib.Remove(change.ID())
			case moveSize:
				r.rib.fib.PassOn(change.ID(), change[removalSize])
			default:
				if err := r.rib.fib.Install(change); err != nil {
					return fmt.Errorf("install %016x: %w", change.ID(), err)
				}
			}
		}
	}
	return nil
}

// finishUpdate applies an update's change to the GPT, checks the digest and records the update's number.
// It comes after install, because a key must be in the FIB before packets are sent to it.
func (r *receiver) finishUpdate(update *ribpb.Update) error {
	if err := r.rib.table.Apply(r.shard, update.Gpt); err != nil {
		return err
	}
	if update.GptDigest != nil && *update.GptDigest != r.rib.table.Digest(r.shard) {
		return errors.New("the GPT's digest differs from the leader's")
	}
	r.number = update.Number
	previous := r.news.Swap(update.News)
	if previous.GetMissing() != update.News.GetMissing() {
		r.rib.conditionChanged()
	}
	return nil
}

// compareAudit compares one part of an audit with the GPT and the FIB. It returns the result after the last part, and nil before.
func (r *receiver) compareAudit(update *ribpb.Update) *ribpb.AuditResponse {
	addf := func(format string, args ...any) {
		if len(r.differences) < maxDifferences {
			r.differences = append(r.differences, fmt.Sprintf(format, args...))
		}
	}
	for _, record := range r.changes {
		for position, key := range record.Keys() {
			// While a record moves, either slot is right.
			if slot := r.rib.table.Lookup(key); slot != gpt.Value(record.Slot()) && slot != gpt.Value(record.RoutedSlot()) {
				addf("session %016x: the GPT sends its key %d to slot %d, not %d", record.ID(), position, slot, record.Slot())
			}
		}
		if record.heldIn(r.slots) {
			if err := r.rib.fib.Compare(record); err != nil {
				addf("session %016x: %v", record.ID(), err)
			}
		}
	}
	if !update.Last {
		return nil
	}
	for _, id := range r.untouched() {
		addf("session %016x is in the FIB, and should not be", id)
	}
	if update.GetGptDigest() != r.rib.table.Digest(r.shard) {
		addf("the GPT's digest differs from the leader's")
	}
	return &ribpb.AuditResponse{Differences: r.differences}
}
