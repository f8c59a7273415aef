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

// maxDifferences is the most that one audit of one shard on one node reports.
const maxDifferences = 100

// Lookahead is how many records are prefetched for at once. In large tables, most
// of the time for one goes to cache misses, and those of several can overlap.
const Lookahead = gpt.Lookahead

// FIB is where a node keeps the records of the slots that it holds. Different
// shards call it concurrently.
type FIB interface {
	// Reserve says about how many records there will be in all.
	Reserve(records int)
	// Expect shows up to Lookahead records that are about to change. Only their IDs and keys may be read.
	Expect([]Record)
	// Install adds or replaces a record.
	Install(Record) error
	// Remove takes out a record, if it is there.
	Remove(id uint64)
	// PassOn takes out a record that now lives in another slot.
	PassOn(id uint64, slot uint8)
	// Compare returns how the FIB differs from a record, or nil.
	Compare(Record) error
	// Mark names this moment for Untouched.
	Mark() uint64
	// Untouched lists the records within scope that were neither installed nor
	// compared since mark.
	Untouched(mark uint64, scope func(id uint64) bool) []uint64
}

// subscription is this node's end of one shard's feed.
type subscription struct {
	rib   *RIB
	shard int

	// Read without the mutex, by the data plane among others.
	source atomic.Pointer[source]
	copied atomic.Pointer[failover.SlotSet] // nil until the first copy
	news   atomic.Pointer[ribpb.News]

	mutex sync.Mutex // one update at a time, and only the latest stream's
	whole bool       // whether the FIB stands exactly at news.Revision
}

// source is the leader that a shard's updates come from.
type source struct {
	term   uint64
	leader failover.Node
	ctx    context.Context // ends when a later term's leader appears
	depose context.CancelCauseFunc
	stream *reception
}

// reception is the state of one stream.
type reception struct {
	*subscription
	number  uint64 // of the last update, or 0 before the first copy
	slots   failover.SlotSet
	changes []Record // of the update at hand

	// Of a copy or an audit under way.
	mark        uint64
	partial     bool
	differences []string
}

// excludes reports whether the shard's leader has said that node is no replica.
func (s *subscription) excludes(node failover.Node) bool {
	news := s.news.Load()
	return news != nil && !failover.NodeSet(news.Replicas).Has(node)
}

func (s *subscription) serve(hello *ribpb.Update, stream ribpb.Peer_FeedServer) error {
	r, greeting, err := s.accept(hello)
	if err != nil {
		return err
	}
	acks := newAcknowledger(stream, func() failover.SlotSet { return s.rib.Meta().SlotsHeldBy(s.rib.self) })
	defer acks.close()
	for ack := greeting; err == nil; {
		if err := acks.send(ack); err != nil {
			return err
		}
		var update *ribpb.Update
		if update, err = stream.Recv(); err != nil {
			return err
		}
		acks.busy()
		ack, err = r.take(update)
	}
	if !errors.Is(err, errDeposed) && !errors.Is(err, errSuperseded) {
		s.rib.log.Error().Err(err).Int("shard", s.shard).Msg("asking for a fresh copy")
	}
	return err
}

var (
	// errDeposed tells a leader to stop.
	errDeposed = status.Error(codes.Aborted, "a later term's leader feeds this node")
	// errSuperseded does not: the later stream may be a dead one that the network delayed.
	errSuperseded = errors.New("another stream has taken this one's place")
)

func (s *subscription) accept(hello *ribpb.Update) (*reception, *ribpb.Ack, error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	next := &source{term: hello.Term, leader: failover.Node(hello.Leader), stream: &reception{subscription: s}}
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
	greeting := &ribpb.Ack{}
	if s.whole {
		greeting.Revision, greeting.Copied = new(s.news.Load().GetRevision()), s.copied.Load()[:]
	}
	return next.stream, greeting, nil
}

func (r *reception) take(update *ribpb.Update) (*ribpb.Ack, error) {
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
	if r.changes, err = unpack(r.changes[:0], update.Changes, acceptable); err != nil {
		return nil, fmt.Errorf("an update has %w", err)
	}
	if update.First {
		r.mark, r.differences, r.partial = r.rib.fib.Mark(), nil, update.Partial
	}
	var audit *ribpb.AuditResponse
	switch update.Kind {
	case ribpb.Update_KIND_CHANGES:
		err = r.takeChanges(update)
		r.whole = r.whole && err == nil
	case ribpb.Update_KIND_COPY:
		err = r.takeCopy(update)
		r.whole = err == nil && update.Last
	case ribpb.Update_KIND_AUDIT:
		audit = r.takeAudit(update)
	default:
		err = fmt.Errorf("an update of unknown kind %d", update.Kind)
	}
	return &ribpb.Ack{Number: r.number, Audit: audit}, err
}

func (r *reception) takeChanges(update *ribpb.Update) error {
	if r.number == 0 || update.Number != r.number+1 {
		return fmt.Errorf("update %d follows update %d", update.Number, r.number)
	}
	if err := r.install(); err != nil {
		return err
	}
	return r.conclude(update)
}

func (r *reception) takeCopy(update *ribpb.Update) error {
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
	if err := r.install(); err != nil || !update.Last {
		return err
	}
	if err := r.conclude(update); err != nil {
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

func (r *reception) untouched() []uint64 {
	return r.rib.fib.Untouched(r.mark, func(id uint64) bool { return ShardOf(id, len(r.rib.subscriptions)) == r.shard })
}

func (r *reception) install() error {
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

// conclude applies the GPT's part, which comes after the FIB's: a key must be
// there before packets are sent to it.
func (r *reception) conclude(update *ribpb.Update) error {
	if err := r.rib.table.Apply(r.shard, update.Gpt); err != nil {
		return err
	}
	if update.GptDigest != nil && *update.GptDigest != r.rib.table.Digest(r.shard) {
		return errors.New("the GPT's digest differs from the leader's")
	}
	r.number = update.Number
	r.news.Store(update.News)
	r.rib.conditionChanged()
	return nil
}

func (r *reception) takeAudit(update *ribpb.Update) *ribpb.AuditResponse {
	note := func(format string, args ...any) {
		if len(r.differences) < maxDifferences {
			r.differences = append(r.differences, fmt.Sprintf(format, args...))
		}
	}
	for _, record := range r.changes {
		for position, key := range record.Keys() {
			// While a record moves, either slot is right.
			if slot := r.rib.table.Lookup(key); slot != gpt.Value(record.Slot()) && slot != gpt.Value(record.RoutedSlot()) {
				note("session %016x: the GPT sends its key %d to slot %d, not %d", record.ID(), position, slot, record.Slot())
			}
		}
		if record.heldIn(r.slots) {
			if err := r.rib.fib.Compare(record); err != nil {
				note("session %016x: %v", record.ID(), err)
			}
		}
	}
	if !update.Last {
		return nil
	}
	for _, id := range r.untouched() {
		note("session %016x is in the FIB, and should not be", id)
	}
	if update.GetGptDigest() != r.rib.table.Digest(r.shard) {
		note("the GPT's digest differs from the leader's")
	}
	return &ribpb.AuditResponse{Differences: r.differences}
}
