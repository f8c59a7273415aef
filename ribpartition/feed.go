package ribpartition

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/pause"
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
	answered     bool // since the sender last asked
	wanted       failover.SlotSet
	synced       bool // whether queue continues what was sent
	queue        []*update
	start        *ribpb.Update // the state in which the leader began, until the first stream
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
		l.mutex.Lock()
		// A node that greets and then cannot take the copy is no better than one that refuses.
		if connected && f.acknowledged > 0 {
			l.log.Debug().Err(err).Str("to", f.member.Name).Msg("feed broke")
			failingSince = time.Now()
		}
		f.synced, f.queue, f.start = false, nil, nil
		if f.sentAudit != nil {
			f.sentAudit.result, f.sentAudit = &ribpb.AuditResponse{Differences: []string{"its stream broke: " + err.Error()}}, nil
		}
		if !f.lost && f.ctx.Err() == nil && (errors.Is(err, errSilent) || time.Since(failingSince) > refusedPatience) {
			f.lost, f.publisher.probe = true, 0
		}
		f.publisher.review()
		l.mutex.Unlock()
		if !pause.For(f.ctx, redialAfter) {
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
	var silence atomic.Int64
	go func() {
		for pause.For(ctx, keepaliveInterval) {
			// The mutex guards nothing here. Waiting for it stops the count while the leader
			// itself can send nothing, as when it rebuilds a large GPT.
			l.mutex.Lock()
			silent := time.Duration(silence.Add(int64(keepaliveInterval))) > silentPatience
			l.mutex.Unlock()
			if silent {
				cancel(errSilent)
			}
		}
	}()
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
			silence.Store(0)
			f.receive(ack)
			if !connected {
				connected = true
				halves.Go(func() error {
					(&sender{feed: f, send: stream.Send}).run(halvesCtx, ack)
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
	f.wanted, f.answered = ribpb.SlotSet(ack.Slots), true
	f.work.notify()
	p.review()
}
