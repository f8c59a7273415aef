package ribpartition

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

const (
	// A node is given up on when it has refused connections for refusedPatience,
	// or been silent for silentPatience. Writes wait meanwhile.
	refusedPatience = 300 * time.Millisecond
	silentPatience  = 2 * time.Second

	// maxQueuedUpdates may be reached while writes do not wait for a node. It then
	// gets another copy, and this time they do.
	maxQueuedUpdates = 4096
)

// feed is a leader's stream to one node. Its changing fields are under the replica's mutex.
type feed struct {
	publisher *publisher
	member    *ribpb.Member
	ctx       context.Context
	stop      context.CancelFunc
	work      signal

	lost         bool   // writes do not wait for it
	caughtUpAt   uint64 // the update with which a missing node has everything
	acknowledged uint64
	wanted       failover.SlotSet
	synced       bool // whether queue continues what was sent
	queue        []*update
	// An audit is asked for, then sent, then answered.
	askedAudit, sentAudit *audit
}

type audit struct{ result *ribpb.AuditResponse }

func newFeed(p *publisher, member *ribpb.Member) *feed {
	f := &feed{publisher: p, member: member, lost: p.missing.Has(member.Node())}
	f.ctx, f.stop = context.WithCancel(p.leader.ctx)
	return f
}

func (f *feed) enqueue(u *update) {
	if len(f.queue) == maxQueuedUpdates {
		f.synced, f.queue = false, nil
		f.rejoin()
	}
	if f.synced {
		f.queue = append(f.queue, u)
	}
	f.work.notify()
}

// rejoin makes writes wait for the node again.
func (f *feed) rejoin() {
	if f.lost {
		f.lost, f.caughtUpAt = false, f.publisher.number
	}
}

func (f *feed) requestAudit() *audit {
	if f.askedAudit == nil {
		f.askedAudit = &audit{}
	}
	f.work.notify()
	return f.askedAudit
}

func (f *feed) run() {
	l := f.publisher.leader
	for failingSince := time.Now(); ; {
		connected, err := f.stream()
		if status.Code(err) == codes.Aborted { // the node has heard of a later term
			<-f.ctx.Done()
		}
		if connected {
			l.log.Debug().Err(err).Str("to", f.member.Name).Msg("feed broke")
			failingSince = time.Now()
		}
		l.mutex.Lock()
		f.synced, f.queue = false, nil
		if f.sentAudit != nil {
			f.sentAudit.result, f.sentAudit = &ribpb.AuditResponse{Differences: []string{"its stream broke: " + err.Error()}}, nil
		}
		if !f.lost && f.ctx.Err() == nil && (errors.Is(err, errSilent) || time.Since(failingSince) > refusedPatience) {
			f.lost, f.publisher.probe = true, 0
		}
		f.publisher.review()
		l.mutex.Unlock()
		if !pause(f.ctx, redialAfter) {
			return
		}
	}
}

var errSilent = errors.New("the node does not answer")

// stream runs one connection, until it fails.
func (f *feed) stream() (connected bool, err error) {
	l := f.publisher.leader
	ctx, cancel := context.WithCancelCause(f.ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(silentPatience, func() { cancel(errSilent) })
	defer watchdog.Stop()
	halves, halvesCtx := errgroup.WithContext(ctx)

	stream, err := l.rib.client(f.member).Feed(halvesCtx)
	if err != nil {
		return false, cmp.Or(context.Cause(ctx), err)
	}
	halves.Go(func() error {
		// A failed send says only EOF; Recv has the reason.
		_ = stream.Send(&ribpb.Update{Shard: uint32(l.id), Term: l.term, Leader: uint32(l.rib.self)})
		for {
			ack, err := stream.Recv()
			if err != nil {
				return err
			}
			watchdog.Reset(silentPatience)
			f.receive(ack)
			if !connected {
				connected = true
				halves.Go(func() error {
					f.send(halvesCtx, stream.Send)
					return nil
				})
			}
		}
	})
	err = halves.Wait()
	return connected, cmp.Or(context.Cause(ctx), err)
}

func (f *feed) receive(ack *ribpb.Ack) {
	p := f.publisher
	p.leader.mutex.Lock()
	defer p.leader.mutex.Unlock()
	// A missing node takes no traffic, so writes need not wait for its copy.
	if f.acknowledged = ack.Number; ack.Number > 0 || !p.missing.Has(f.member.Node()) {
		f.rejoin()
	}
	if ack.Number > 0 && ack.Number >= f.caughtUpAt {
		p.caughtUp(f.member.Node())
	}
	if ack.Audit != nil && f.sentAudit != nil {
		f.sentAudit.result, f.sentAudit = ack.Audit, nil
	}
	f.wanted = ribpb.SlotSet(ack.Slots)
	f.work.notify()
	p.review()
}

// send streams updates, and a fresh copy whenever the node needs one.
func (f *feed) send(ctx context.Context, send func(*ribpb.Update) error) {
	l := f.publisher.leader
	var slots failover.SlotSet
	for {
		var updates []*update
		var whole *wholeShard
		err := f.work.until(ctx, &l.mutex, func() bool {
			if l.leader != l {
				return false
			}
			updates, f.queue = f.queue, nil
			if !f.synced || f.wanted != slots {
				whole, f.synced = f.publisher.capture(ribpb.Update_KIND_COPY, f.wanted), true
			} else if f.askedAudit != nil && f.sentAudit == nil {
				whole, f.sentAudit, f.askedAudit = f.publisher.capture(ribpb.Update_KIND_AUDIT, slots), f.askedAudit, nil
			}
			return len(updates) > 0 || whole != nil
		})
		for _, u := range updates {
			err = cmp.Or(err, send(u.message(slots)))
		}
		if err == nil && whole != nil {
			slots, err = whole.slots, whole.send(send)
		}
		if err != nil {
			return
		}
	}
}

func (u *update) message(slots failover.SlotSet) *ribpb.Update {
	message := &ribpb.Update{Kind: ribpb.Update_KIND_CHANGES, Number: u.number, Gpt: u.gpt, GptDigest: u.digest, News: u.news}
	for _, c := range u.changes {
		switch {
		case c.after.heldIn(slots):
			message.Changes = append(message.Changes, &ribpb.Change{Record: c.after})
		case c.before.heldIn(slots) && len(c.after) > 0:
			message.Changes = append(message.Changes, &ribpb.Change{Id: c.before.ID(), MovedTo: new(uint32(c.after.Slot()))})
		case c.before.heldIn(slots):
			message.Changes = append(message.Changes, &ribpb.Change{Id: c.before.ID()})
		}
	}
	return message
}

// wholeShard is a shard at one point of the stream, for a copy or an audit.
type wholeShard struct {
	slots   failover.SlotSet
	records []Record
	last    *ribpb.Update
}

func (p *publisher) capture(kind ribpb.Update_Kind, slots failover.SlotSet) *wholeShard {
	s := p.leader.state
	whole := &wholeShard{slots, s.allRecords(), &ribpb.Update{Kind: kind, Last: true, Number: p.number, GptDigest: new(p.builder.Digest()), News: p.news()}}
	if kind == ribpb.Update_KIND_COPY {
		whole.last.Gpt = p.builder.Image()
	}
	return whole
}

func (w *wholeShard) send(send func(*ribpb.Update) error) error {
	kind := w.last.Kind
	if kind == ribpb.Update_KIND_COPY {
		w.records = slices.DeleteFunc(w.records, func(r Record) bool { return !r.heldIn(w.slots) })
	}
	if err := send(&ribpb.Update{Kind: kind, First: true, Slots: w.slots[:]}); err != nil {
		return err
	}
	for records := range slices.Chunk(w.records, recordsPerPart) {
		part := &ribpb.Update{Kind: kind, Changes: make([]*ribpb.Change, len(records))}
		for i, record := range records {
			part.Changes[i] = &ribpb.Change{Record: record}
		}
		if err := send(part); err != nil {
			return err
		}
	}
	return send(w.last)
}
