package ribpartition

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// Limits of one proposal. An entry takes proposals until it reaches one of them.
const (
	maxOps       = 2048
	maxOpBytes   = 1 << 20
	maxProposals = 1024 // waiting for a leader; more callers block

	alignInterval = 100 * time.Millisecond
)

// leader is a replica during one term in which it leads.
type leader struct {
	*replica
	term      uint64
	ctx       context.Context // ends with the term
	resign    context.CancelCauseFunc
	publisher *publisher
	queue     chan *submission
	applied   signal
	fence     uint64 // the resolver's last sequence number
}

type submission struct {
	proposal *ribpb.Proposal
	done     chan struct{}
	outcomes []Outcome
	update   uint64
	err      error
}

func (r *replica) lead(ctx context.Context, term uint64) {
	l := &leader{replica: r, term: term, queue: make(chan *submission, maxProposals)}
	l.ctx, l.resign = context.WithCancelCause(ctx)
	defer l.resign(errNotLeader)

	r.mutex.Lock()
	var err error
	if l.publisher, err = newPublisher(l); err == nil {
		r.leader, r.state.observer = l, l.publisher
	}
	r.mutex.Unlock()
	if err != nil {
		r.rib.fail(err)
		return
	}

	var duties sync.WaitGroup
	for _, duty := range []func(){l.batch, l.resolve, l.keepMembers, l.publisher.run} {
		duties.Go(duty)
	}
	<-l.ctx.Done()
	r.mutex.Lock()
	r.leader, r.state.observer = nil, nil
	r.mutex.Unlock()
	duties.Wait()
}

func opBytes(ops ...*ribpb.Op) (size int) {
	for _, op := range ops {
		size += len(op.Record) + len(op.Keep) + len(op.Release) + len(op.Receipt.GetReply())
		for _, amount := range op.Amounts {
			size += len(amount)
		}
	}
	return size
}

// batch commits one entry at a time. What arrives meanwhile shares the next
// one, and so one fsync.
func (l *leader) batch() {
	for {
		var batch []*submission
		select {
		case first := <-l.queue:
			batch = append(batch, first)
		case <-l.ctx.Done():
			return
		}
		var entry ribpb.Entry
		for ops, size := 0, 0; len(entry.Proposals) < len(batch); {
			proposal := batch[len(batch)-1].proposal
			entry.Proposals = append(entry.Proposals, proposal)
			ops, size = ops+len(proposal.Ops), size+opBytes(proposal.Ops...)
			if ops < maxOps && size < maxOpBytes && len(l.queue) > 0 {
				batch = append(batch, <-l.queue)
			}
		}
		response, err := l.commit(l.ctx, &entry)
		for i, s := range batch {
			if s.err = err; err == nil {
				s.outcomes, s.update = response.(applied).outcomes[i], response.(applied).update
			}
			close(s.done)
		}
	}
}

// propose returns once the ops are on a quorum's disks, their intents are
// finished, and every live node has the result.
func (l *leader) propose(ctx context.Context, proposal *ribpb.Proposal) ([]Outcome, error) {
	ctx, cancel := either(ctx, l.ctx)
	defer cancel()
	if err := l.publisher.checkReach(); err != nil {
		return nil, err
	}
	s := &submission{proposal: proposal, done: make(chan struct{})}
	select {
	case l.queue <- s:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	select {
	case <-s.done:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	if s.err != nil {
		return nil, fmt.Errorf("commit: %w", s.err)
	}
	if s.update == 0 { // applied after this term's publisher had gone
		return nil, errNotLeader
	}
	for i, op := range proposal.Ops {
		if s.outcomes[i].Code != pending {
			continue
		}
		err := l.applied.until(ctx, &l.mutex, func() bool {
			if l.leader != l || l.state.intents[op.Id].GetRequest() == op.Request {
				return false
			}
			var final bool
			if s.outcomes[i], final = l.state.answers.get(op.Request); !final {
				s.outcomes[i].Code = Busy
			}
			s.update = l.publisher.number
			return true
		})
		if err != nil {
			return nil, err
		}
	}
	return s.outcomes, l.publisher.awaitInstalled(ctx, s.update)
}

// read runs look on a state that holds every acknowledged write. Raft's own check
// may count an answer from before the call, so a majority of nodes must also
// take a fresh update: none would, had a later leader acknowledged anything.
func (l *leader) read(ctx context.Context, look func(*state)) error {
	ctx, cancel := either(ctx, l.ctx)
	defer cancel()
	l.mutex.Lock()
	look(l.state)
	fresh := l.publisher.emit()
	l.mutex.Unlock()
	if err := l.confirm(ctx, l.term); err != nil {
		return err
	}
	return l.publisher.progress.until(ctx, &l.mutex, func() bool {
		_, majority, _ := l.publisher.reach(fresh)
		return majority
	})
}

func shardLineup(shard *ribpb.Shard) lineup {
	return lineup{voters: failover.NodeSet(shard.Replicas), leaders: failover.SetOf(failover.Node(shard.Leader))}
}

// keepMembers brings the raft group in line with Meta.
func (l *leader) keepMembers() {
	for {
		meta := l.rib.Meta()
		wanted := shardLineup(meta.Shards[l.id])
		if l.rib.stopping.Load() {
			wanted.leaders = 0
		}
		// After an error, the configuration that raft shows may not be committed.
		if err := l.rib.align(l.ctx, l.group, meta, wanted); err != nil {
			l.log.Debug().Err(err).Msg("change of members or leader failed")
		} else {
			l.publisher.setReplicas(l.roster(meta, wanted).members)
		}
		if !pause.For(l.ctx, alignInterval) {
			return
		}
	}
}
