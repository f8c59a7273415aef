package ribpartition

import (
	"context"
	"sync"
	"time"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// foreignPatience bounds a round's wait for another shard, so that one without a
// leader holds up only the intents that need it.
const foreignPatience = 2 * time.Second

// resolve carries the shard's intents through their steps, all of them together,
// one step a round. See intent.go.
func (l *leader) resolve() {
	for {
		var intents []*ribpb.Intent
		var update uint64
		err := l.applied.until(l.ctx, &l.mutex, func() bool {
			for _, intent := range l.state.intents {
				if intents = append(intents, intent); len(intents) == maxOps {
					break
				}
			}
			update = l.publisher.number
			return len(intents) > 0
		})
		// Every node must have a decided record before any GPT points to it.
		if err == nil {
			err = l.publisher.awaitInstalled(l.ctx, update)
		}
		if err == nil {
			_, err = l.propose(l.ctx, &ribpb.Proposal{Shard: uint32(l.id), Ops: l.advance(intents)})
		}
		if err != nil && !pause.For(l.ctx, redialAfter) {
			return
		}
	}
}

// advance does the intents' work in other shards, and returns the next step in
// this shard for each intent whose work there is done.
func (l *leader) advance(intents []*ribpb.Intent) (steps []*ribpb.Op) {
	ops, concerned := map[int][]*ribpb.Op{}, map[int][]int{} // by shard; which intent each op is for
	for i, intent := range intents {
		for shard, op := range foreignOps(intent, l.id, len(l.rib.replicas)) {
			ops[shard], concerned[shard] = append(ops[shard], op), append(concerned[shard], i)
		}
	}
	l.fence++
	fence := &ribpb.Fence{Home: uint32(l.id), Term: l.term, Sequence: l.fence}
	ctx, cancel := context.WithTimeout(l.ctx, foreignPatience)
	defer cancel()

	verdicts, unanswered := make([]Outcome, len(intents)), make([]bool, len(intents))
	var mutex sync.Mutex
	var calls sync.WaitGroup
	for shard := range ops {
		calls.Go(func() {
			outcomes, err := l.rib.propose(ctx, shard, ops[shard], fence)
			mutex.Lock()
			defer mutex.Unlock()
			for j, i := range concerned[shard] {
				switch {
				case err != nil:
					unanswered[i] = true
				case outcomes[j].Code == KeyTaken:
					key := keyhash.Decode(ops[shard][j].Keep[int(outcomes[j].Key)*keyhash.Size:])
					verdicts[i] = Outcome{Code: KeyTaken, Key: uint8(Record(intents[i].After).position(key)), Owner: outcomes[j].Owner}
				case outcomes[j].Code != OK && verdicts[i].Code == OK:
					verdicts[i] = outcomes[j]
				}
			}
		})
	}
	calls.Wait()

	for i, intent := range intents {
		step := &ribpb.Op{Kind: ribpb.Op_KIND_DECIDE, Id: intent.Id, Request: intent.Request, Outcome: verdicts[i].message()}
		if intent.Outcome != nil {
			step.Kind, step.Outcome = ribpb.Op_KIND_FINISH, nil
		}
		if !unanswered[i] && (intent.Outcome == nil || verdicts[i].Code == OK) {
			steps = append(steps, step)
		}
	}
	return steps
}
