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

// batchTimeout bounds a batch, the one call to a leader that several callers share.
// Each caller tries again for as long as its own context lasts.
const batchTimeout = 5 * time.Second

// maxConcurrentBatches is how many batches a node has under way, for all shards together.
const maxConcurrentBatches = 3

// shardBatchers gathers this node's WriteOne and Recall calls into batches, for one shard (a raft group that stores
// part of the records).
type shardBatchers struct {
	writes *batch.Batcher[Write, Result]
	reads  *batch.Batcher[recallQuery, RecallResult]
}

// recallQuery is the arguments of one Recall call.
type recallQuery struct {
	id      uint64
	receipt *ribpb.Receipt
}

// RecallResult is what Recall returns. Either field may be nil.
type RecallResult struct {
	Record Record
	Reply  []byte // the reply to an earlier write, stored under the receipt
}

// newBatchers returns a shard's batchers. All shards share the limiter.
func (r *RIB) newBatchers(shard int, limiter *batch.Limiter) shardBatchers {
	write := func(writes []Write) ([]Result, error) {
		ctx, cancel := context.WithTimeout(r.ctx, batchTimeout)
		defer cancel()
		positions, results := make([]int, len(writes)), make([]Result, len(writes))
		for i := range positions {
			positions[i] = i
		}
		r.writeShard(ctx, shard, writes, positions, results)
		return results, nil
	}
	read := func(queries []recallQuery) ([]RecallResult, error) { return r.recallBatch(shard, queries) }
	return shardBatchers{writes: batch.New(limiter, maxOps, write), reads: batch.New(limiter, recordsPerPart, read)}
}

// WriteOne carries out one write, as Write does. Concurrent calls for the same shard share one call to its leader.
func (r *RIB) WriteOne(ctx context.Context, write Write) (Outcome, error) {
	for backoff := time.Millisecond; ; backoff = min(2*backoff, 50*time.Millisecond) {
		result, err := r.batchers[ShardOf(write.ID, len(r.batchers))].writes.Do(ctx, write)
		if err == nil && result.Err == nil {
			return result.Outcome, nil
		}
		if !pause.For(ctx, rand.N(4*backoff)) {
			return Outcome{}, asUnavailable(result.Err)
		}
	}
}

// Recall returns a record and, as of the same moment, the reply that an earlier write stored in its
// shard under receipt. A receipt identifies a request, so that a retransmitted request can get its first reply again;
// see Write.Receipt. The receipt may be nil. Concurrent calls are batched as in WriteOne.
func (r *RIB) Recall(ctx context.Context, id uint64, receipt *ribpb.Receipt) (RecallResult, error) {
	for {
		found, err := r.batchers[ShardOf(id, len(r.batchers))].reads.Do(ctx, recallQuery{id, receipt})
		if err == nil {
			return found, nil
		}
		if !pause.For(ctx, retryInterval) {
			return found, asUnavailable(err)
		}
	}
}

// asUnavailable returns err if it wraps ErrUnavailable, and otherwise a timeout error that does.
func asUnavailable(err error) error {
	if errors.Is(err, ErrUnavailable) {
		return err
	}
	return fmt.Errorf("%w: no answer in time", ErrUnavailable)
}

// recallBatch answers the queries with one read from the shard's leader.
func (r *RIB) recallBatch(shard int, queries []recallQuery) ([]RecallResult, error) {
	ctx, cancel := context.WithTimeout(r.ctx, batchTimeout)
	defer cancel()
	request := &ribpb.ReadRequest{Shard: uint32(shard)}
	for _, q := range queries {
		request.Ids = append(request.Ids, q.id)
		request.Receipts = append(request.Receipts, &ribpb.Receipt{Id: q.receipt.GetId(), Time: q.receipt.GetTime()})
	}
	response, err := r.read(ctx, request)
	if err != nil {
		return nil, err
	}
	if len(response.Records) != len(queries) || len(response.Replies) != len(queries) {
		return nil, errors.New("the shard's leader did not return a result for every record")
	}
	found := make([]RecallResult, len(queries))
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
