package ribpartition

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/bricks/bricks/internal/base/batch"
	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// tripPatience bounds a call that several callers share. Each of them tries
// again for as long as its own context lasts.
const tripPatience = 5 * time.Second

// sharedLanes is how many such calls a node has under way, for all shards together.
const sharedLanes = 3

// shared gathers the single writes and reads that one node has for one shard.
type shared struct {
	writes *batch.Batcher[Write, Result]
	reads  *batch.Batcher[question, Recollection]
}

type question struct {
	id      uint64
	receipt *ribpb.Receipt
}

// Recollection is the answer to Recall. Either part may be nil.
type Recollection struct {
	Record Record
	Reply  []byte
}

func (r *RIB) newShared(shard int, road *batch.Limiter) shared {
	write := func(writes []Write) ([]Result, error) {
		ctx, cancel := context.WithTimeout(r.ctx, tripPatience)
		defer cancel()
		positions, results := make([]int, len(writes)), make([]Result, len(writes))
		for i := range positions {
			positions[i] = i
		}
		r.writeShard(ctx, shard, writes, positions, results)
		return results, nil
	}
	read := func(questions []question) ([]Recollection, error) { return r.recall(shard, questions) }
	return shared{batch.New(road, maxOps, write), batch.New(road, recordsPerPart, read)}
}

// WriteOne is Write for callers that each have a single write, and are many.
func (r *RIB) WriteOne(ctx context.Context, write Write) (Outcome, error) {
	for backoff := time.Millisecond; ; backoff = min(2*backoff, 50*time.Millisecond) {
		result, err := r.shared[ShardOf(write.ID, len(r.shared))].writes.Do(ctx, write)
		if err == nil && result.Err == nil {
			return result.Outcome, nil
		}
		if !pause.For(ctx, rand.N(4*backoff)) {
			return Outcome{}, unanswered(result.Err)
		}
	}
}

// Recall returns a record, and at the same moment the reply that its shard keeps
// under receipt, which may be nil. Like WriteOne, it is for many callers.
func (r *RIB) Recall(ctx context.Context, id uint64, receipt *ribpb.Receipt) (Recollection, error) {
	for {
		found, err := r.shared[ShardOf(id, len(r.shared))].reads.Do(ctx, question{id, receipt})
		if err == nil {
			return found, nil
		}
		if !pause.For(ctx, redialAfter) {
			return found, unanswered(err)
		}
	}
}

func unanswered(err error) error {
	if errors.Is(err, ErrUnavailable) {
		return err
	}
	return fmt.Errorf("%w: no answer in time", ErrUnavailable)
}

func (r *RIB) recall(shard int, questions []question) ([]Recollection, error) {
	ctx, cancel := context.WithTimeout(r.ctx, tripPatience)
	defer cancel()
	request := &ribpb.ReadRequest{Shard: uint32(shard)}
	for _, q := range questions {
		request.Ids = append(request.Ids, q.id)
		request.Receipts = append(request.Receipts, &ribpb.Receipt{Id: q.receipt.GetId(), Time: q.receipt.GetTime()})
	}
	response, err := r.read(ctx, request)
	if err != nil {
		return nil, err
	}
	if len(response.Records) != len(questions) || len(response.Replies) != len(questions) {
		return nil, errors.New("its leader did not answer every question")
	}
	found := make([]Recollection, len(questions))
	for i, record := range response.Records {
		if Record(record).valid() {
			found[i].Record = record
		}
		if len(response.Replies[i]) > 0 {
			found[i].Reply = response.Replies[i]
		}
	}
	return found, nil
}
