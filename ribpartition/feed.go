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
	// A node counts as unreachable when it has refused connections for refusedTimeout,
	// or been silent for silenceTimeout. Writes wait meanwhile.
	refusedTimeout = 300 * time.Millisecond
	silenceTimeout = 2 * time.Second

	// A feed's queue may reach maxQueuedUpdates while writes do not wait for its node.
	// The node then gets another copy of the shard, and this time writes wait for it.
	maxQueuedUpdates = 4096
)

// feed sends numbered table updates from the leader of a shard (a part of the stored sessions) to one node, and tracks
// what the node has acknowledged. It opens a new stream whenever a stream breaks. Writes wait for the node's acks,
// unless the leader has declared the node missing, which makes the other nodes take over its traffic. The replica's
// mutex guards the fields that change.
type feed struct {
	publisher *publisher
	member    *ribpb.Member
	ctx       context.Context
	stop      context.CancelFunc
	work      signal // wakes the sender

	unreachable  bool             // writes do not wait for the node
	caughtUpAt   uint64           // the update that a node must acknowledge to stop being declared missing
	acknowledged uint64           // the number of the last update that the node has installed
	answered     bool             // an ack has come since the sender sent the last part of a partial copy
	wanted       failover.SlotSet // the slots (failover groups) whose records the node asks for
	synced       bool             // whether queue continues what was sent; if not, the node needs a full copy
	queue        []*update        // not sent yet
	start        *ribpb.Update    // the global partition table as the leader's term began; nil after the first stream
	// An audit is asked for, then sent, then answered.
	askedAudit, sentAudit *audit
}

// audit is a request that the node compare its tables with the shard. Its result is nil until the node answers or the stream breaks.
type audit struct{ result *ribpb.AuditResponse }

func newFeed(p *publisher, member *ribpb.Member) *feed {
	f := &feed{publisher: p, member: member, unreachable: p.missing.Has(member.Node())}
	f.ctx, f.stop = context.WithCancel(p.leader.ctx)
	return f
}

// enqueue queues an update for the sender. If the queue is full, it is dropped in favour of a full copy.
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
	if f.unreachable {
		f.unreachable = false
		f.caughtUpAt = f.publisher.number
	}
}

// requestAudit returns the next audit that will be sent. Callers share an audit that has not been sent yet.
func (f *feed) requestAudit() *audit {
	if f.askedAudit == nil {
		f.askedAudit = &audit{}
	}
	f.work.notify()
	return f.askedAudit
}

// run opens one stream after another until the feed is stopped, and marks the node unreachable if they keep failing.
func (f *feed) run() {
	l := f.publisher.leader
	for failingSince := time.Now(); ; {
		connected, err := f.runStream()
		if status.Code(err) == codes.Aborted { // the node has heard of a later term
			<-f.ctx.Done()
		}
		l.mutex.Lock()
		// A node that answers the stream's first message but cannot take the copy counts as refusing to connect.
		if connected && f.acknowledged > 0 {
			l.log.Debug().Err(err).Str("to", f.member.Name).Msg("feed broke")
			failingSince = time.Now()
		}
		f.synced, f.queue, f.start = false, nil, nil
		if f.sentAudit != nil {
			f.sentAudit.result = &ribpb.AuditResponse{Differences: []string{"its stream broke: " + err.Error()}}
			f.sentAudit = nil
		}
		if !f.unreachable && f.ctx.Err() == nil && (errors.Is(err, errSilent) || time.Since(failingSince) > refusedTimeout) {
			f.unreachable = true
			f.publisher.probeUpdate = 0
		}
		f.publisher.updateMissing()
		l.mutex.Unlock()
		if !pause.For(f.ctx, retryInterval) {
			return
		}
	}
}

var errSilent = errors.New("the node does not answer")

// runStream runs one stream until it fails. It reports whether the node answered at all.
func (f *feed) runStream() (connected bool, err error) {
	l := f.publisher.leader
	ctx, cancel := context.WithCancelCause(f.ctx)
	defer cancel(nil)
	var silence atomic.Int64
	go func() {
		for pause.For(ctx, keepaliveInterval) {
			// The mutex guards nothing here. Waiting for it stops the count while the leader
			// itself can send nothing, as when it rebuilds a large GPT.
			l.mutex.Lock()
			silent := time.Duration(silence.Add(int64(keepaliveInterval))) > silenceTimeout
			l.mutex.Unlock()
			if silent {
				cancel(errSilent)
			}
		}
	}()
	loops, loopsCtx := errgroup.WithContext(ctx)

	stream, err := l.rib.client(f.member).Feed(loopsCtx)
	if err != nil {
		return false, cmp.Or(context.Cause(ctx), err)
	}
	loops.Go(func() error {
		// A failed send says only EOF; Recv has the reason.
		_ = stream.Send(&ribpb.Update{Shard: uint32(l.id), Term: l.term, Leader: uint32(l.rib.self)})
		for {
			ack, err := stream.Recv()
			if err != nil {
				return err
			}
			silence.Store(0)
			f.handleAck(ack)
			if !connected {
				connected = true
				loops.Go(func() error {
					(&sender{feed: f, send: stream.Send}).run(loopsCtx, ack)
					return nil
				})
			}
		}
	})
	err = loops.Wait()
	return connected, cmp.Or(context.Cause(ctx), err)
}

// handleAck records a node's acknowledgement, and wakes the sender and the waiting writes.
func (f *feed) handleAck(ack *ribpb.Ack) {
	p := f.publisher
	p.leader.mutex.Lock()
	defer p.leader.mutex.Unlock()
	f.acknowledged = ack.Number
	// A node that was declared missing takes no traffic, so writes need not wait for its copy.
	if ack.Number > 0 || !p.missing.Has(f.member.Node()) {
		f.rejoin()
	}
	if ack.Number > 0 && ack.Number >= f.caughtUpAt {
		p.markCaughtUp(f.member.Node())
	}
	if ack.Audit != nil && f.sentAudit != nil {
		f.sentAudit.result = ack.Audit
		f.sentAudit = nil
	}
	f.wanted = ribpb.SlotSet(ack.Slots)
	f.answered = true
	f.work.notify()
	p.updateMissing()
}
