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

// Limits of one proposal. A log entry takes proposals until it reaches maxOps or maxOpBytes.
const (
	maxOps       = 2048
	maxOpBytes   = 1 << 20
	maxProposals = 1024 // in a leader's queue; further callers block

	// reconfigureInterval is how often raft configurations and local replicas are compared with Meta,
	// the cluster's description.
	reconfigureInterval = 100 * time.Millisecond
)

// leader is a replica of a shard (a raft group that stores part of the records) during one term in which it leads. It
// commits proposals, which are batches of writes, serves reads, and publishes the changes to all nodes.
type leader struct {
	*replica
	term          uint64
	ctx           context.Context         // ends with the term
	resign        context.CancelCauseFunc // ends ctx
	publisher     *publisher              // sends the changes to the nodes' tables
	queue         chan *submission        // proposals that wait for commitLoop
	applied       signal                  // notified after each applied entry
	fenceSequence uint64                  // numbers this leader's proposals to other shards, which refuse stale ones
}

// submission is a proposal on its way into the log. commitLoop sets the results, and then closes done.
type submission struct {
	proposal *ribpb.Proposal
	done     chan struct{}
	outcomes []Outcome
	update   uint64 // the number of the update that published it
	err      error
}

// lead runs the leader's goroutines until the term ends.
func (r *replica) lead(ctx context.Context, term uint64) {
	l := &leader{replica: r, term: term, queue: make(chan *submission, maxProposals)}
	l.ctx, l.resign = context.WithCancelCause(ctx)
	defer l.resign(errNotLeader)

	r.mutex.Lock()
	var err error
	l.publisher, err = newPublisher(l)
	if err == nil {
		r.leader, r.state.observer = l, l.publisher
	}
	r.mutex.Unlock()
	if err != nil {
		r.rib.fail(err)
		return
	}

	var tasks sync.WaitGroup
	for _, task := range []func(){l.commitLoop, l.resolveIntents, l.maintainConfig, l.publisher.run} {
		tasks.Go(task)
	}
	<-l.ctx.Done()
	r.mutex.Lock()
	r.leader, r.state.observer = nil, nil
	r.mutex.Unlock()
	tasks.Wait()
}

// opBytes returns the size of the ops' payloads, which is what maxOpBytes limits.
func opBytes(ops ...*ribpb.Op) (size int) {
	for _, op := range ops {
		size += len(op.Record) + len(op.Keep) + len(op.Release) + len(op.Receipt.GetReply())
		for _, amount := range op.Amounts {
			size += len(amount)
		}
	}
	return size
}

// commitLoop commits one log entry at a time. Proposals that arrive meanwhile
// share the next entry, and so one fsync.
func (l *leader) commitLoop() {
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
			ops += len(proposal.Ops)
			size += opBytes(proposal.Ops...)
			if ops < maxOps && size < maxOpBytes && len(l.queue) > 0 {
				batch = append(batch, <-l.queue)
			}
		}
		response, err := l.commit(l.ctx, &entry)
		for i, s := range batch {
			s.err = err
			if err == nil {
				s.outcomes, s.update = response.(applyResult).outcomes[i], response.(applyResult).update
			}
			close(s.done)
		}
	}
}

// propose commits a proposal. It returns once the ops are on a quorum's disks, any intents
// (writes of several steps) that they began are finished, and every live node has the result.
func (l *leader) propose(ctx context.Context, proposal *ribpb.Proposal) ([]Outcome, error) {
	ctx, cancel := mergeContexts(ctx, l.ctx)
	defer cancel()
	if err := l.publisher.checkQuorum(); err != nil {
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
	if s.update == 0 { // applied after this term had ended, so no node was told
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
			s.outcomes[i], final = l.state.outcomes.get(op.Request)
			if !final {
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

// read runs visit on a state that holds every acknowledged write. Raft's own check of
// leadership may count an answer from before the call, so a majority of nodes must also
// acknowledge a fresh update. No majority would, if a later leader had acknowledged a write.
func (l *leader) read(ctx context.Context, visit func(*state)) error {
	ctx, cancel := mergeContexts(ctx, l.ctx)
	defer cancel()
	l.mutex.Lock()
	visit(l.state)
	fresh := l.publisher.emit()
	l.mutex.Unlock()
	if err := l.verifyLeader(ctx, l.term); err != nil {
		return err
	}
	return l.publisher.progress.until(ctx, &l.mutex, func() bool {
		_, majority, _ := l.publisher.ackStatus(fresh)
		return majority
	})
}

// desiredShardConfig returns the raft configuration that Meta asks of a shard.
func desiredShardConfig(shard *ribpb.Shard) desiredConfig {
	return desiredConfig{voters: failover.NodeSet(shard.Replicas), leaders: failover.SetOf(failover.Node(shard.Leader))}
}

// maintainConfig keeps the raft group's configuration and leader in line with Meta, until the term ends.
func (l *leader) maintainConfig() {
	for {
		meta := l.rib.Meta()
		wanted := desiredShardConfig(meta.Shards[l.id])
		if l.rib.stopping.Load() {
			wanted.leaders = 0
		}
		// After an error, the configuration that raft shows may not be committed.
		if err := l.rib.reconfigure(l.ctx, l.group, meta, wanted); err != nil {
			l.log.Debug().Err(err).Msg("change of members or leader failed")
		} else {
			l.publisher.setReplicas(l.currentConfig(meta, wanted).members)
		}
		if !pause.For(l.ctx, reconfigureInterval) {
			return
		}
	}
}
