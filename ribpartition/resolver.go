package ribpartition

import (
	"context"
	"sync"
	"time"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// foreignTimeout bounds a round's wait for another shard (a raft group that stores part of the records), so that a
// shard without a leader holds up only the writes that need it.
const foreignTimeout = 2 * time.Second

// resolveIntents takes the shard's intents (writes that move a record or span shards) through
// their steps, all of them together and one step a round, until the term ends. intent.go lists the steps.
func (l *leader) resolveIntents() {
	for {
		var intents []*ribpb.Intent
		var update uint64
		err := l.applied.until(l.ctx, &l.mutex, func() bool {
			for _, intent := range l.state.intents {
				intents = append(intents, intent)
				if len(intents) == maxOps {
					break
				}
			}
			update = l.publisher.number
			return len(intents) > 0
		})
		// The nodes must have a decided record before the next step sends packets to its new place.
		if err == nil {
			err = l.publisher.awaitInstalled(l.ctx, update)
		}
		if err == nil {
			_, err = l.propose(l.ctx, &ribpb.Proposal{Shard: uint32(l.id), Ops: l.advance(intents)})
		}
		if err == nil {
			continue
		}
		if !pause.For(l.ctx, retryInterval) {
			return
		}
	}
}

// advance asks the other shards to reserve, confirm or release the intents' lookup keys. For each intent whose other
// shards have all answered, it returns the next step in this shard.
func (l *leader) advance(intents []*ribpb.Intent) (steps []*ribpb.Op) {
	ops := map[int][]*ribpb.Op{}     // by shard
	intentIndexes := map[int][]int{} // by shard: which intent each op is for
	for i, intent := range intents {
		for shard, op := range foreignOps(intent, l.id, len(l.rib.replicas)) {
			ops[shard] = append(ops[shard], op)
			intentIndexes[shard] = append(intentIndexes[shard], i)
		}
	}
	l.fenceSequence++ // the fence lets the other shards refuse a delayed or a deposed leader's proposal
	fence := &ribpb.Fence{Home: uint32(l.id), Term: l.term, Sequence: l.fenceSequence}
	ctx, cancel := context.WithTimeout(l.ctx, foreignTimeout)
	defer cancel()

	results, unanswered := make([]Outcome, len(intents)), make([]bool, len(intents))
	var mutex sync.Mutex
	var calls sync.WaitGroup
	for shard := range ops {
		calls.Go(func() {
			outcomes, err := l.rib.propose(ctx, shard, ops[shard], fence)
			mutex.Lock()
			defer mutex.Unlock()
			for j, i := range intentIndexes[shard] {
				switch {
				case err != nil:
					unanswered[i] = true
				case outcomes[j].Code == KeyTaken:
					key := keyhash.Decode(ops[shard][j].Keep[int(outcomes[j].Key)*keyhash.Size:])
					results[i] = Outcome{Code: KeyTaken, Key: uint8(Record(intents[i].After).position(key)), Owner: outcomes[j].Owner}
				case outcomes[j].Code != OK && results[i].Code == OK:
					results[i] = outcomes[j]
				}
			}
		})
	}
	calls.Wait()

	for i, intent := range intents {
		step := &ribpb.Op{Kind: ribpb.Op_KIND_DECIDE, Id: intent.Id, Request: intent.Request, Outcome: results[i].message()}
		if intent.Outcome != nil {
			step.Kind, step.Outcome = ribpb.Op_KIND_FINISH, nil
		}
		if !unanswered[i] && (intent.Outcome == nil || results[i].Code == OK) {
			steps = append(steps, step)
		}
	}
	return steps
}
