package ribpartition

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// ErrUnavailable means that no answer came in time. A write may or may not have
// taken effect; repeating it with the same request is safe.
var ErrUnavailable = errors.New("the cluster is unavailable")

// Write creates, replaces or deletes one record.
type Write struct {
	// Request identifies the write. It must be unique, and stay the same when the write is repeated.
	Request uint64
	ID      uint64 // of the record
	// Record is nil to delete.
	Record Record
	// IfVersion is the version to be replaced or deleted. With 0, a record must
	// be new, and a delete takes any version.
	IfVersion uint64
	// Receipt, if set, holds the caller's reply to the request that caused the write, such as a PFCP response. It is
	// stored if the write succeeds, so that any node can answer a retransmission. While the receipt is kept, other
	// writes with the same receipt ID end as Repeated, and Recall returns the reply.
	Receipt *ribpb.Receipt
}

// Result is a write's outcome, unless Err says that it is unknown.
type Result struct {
	Outcome
	Err error
}

// Write carries out the writes, in no particular order. Each goes to the leader of its shard, the raft group that
// stores its record. Write retries through changes of leader and other writes' locks until ctx ends.
func (r *RIB) Write(ctx context.Context, writes []Write) []Result {
	results := make([]Result, len(writes))
	var shards sync.WaitGroup
	for shard, positions := range r.byShard(len(writes), func(i int) uint64 { return writes[i].ID }) {
		shards.Go(func() {
			for backoff := time.Millisecond; ; backoff = min(2*backoff, 50*time.Millisecond) {
				positions = r.writeShard(ctx, shard, writes, positions, results)
				if len(positions) == 0 {
					return
				}
				// Two writes that want each other's keys both fail as busy. A random pause lets one go first.
				if !pause.For(ctx, rand.N(4*backoff)) {
					return
				}
			}
		})
	}
	shards.Wait()
	return results
}

// byShard groups the positions 0 to count-1 by the shard that stores the record id(position).
func (r *RIB) byShard(count int, id func(int) uint64) map[int][]int {
	positions := map[int][]int{}
	for i := range count {
		shard := ShardOf(id(i), len(r.replicas))
		positions[shard] = append(positions[shard], i)
	}
	return positions
}

var errBusy = fmt.Errorf("%w: another write to the session or one of its keys has not finished", ErrUnavailable)

// writeShard sends the writes at positions to one shard, and fills their results. It returns the positions that were busy.
func (r *RIB) writeShard(ctx context.Context, shard int, writes []Write, positions []int, results []Result) (busy []int) {
	ops := make([]*ribpb.Op, len(positions))
	for j, i := range positions {
		w := writes[i]
		ops[j] = &ribpb.Op{
			Kind:      ribpb.Op_KIND_PUT,
			Request:   w.Request,
			Id:        w.ID,
			IfVersion: w.IfVersion,
			Record:    w.Record,
			Receipt:   w.Receipt,
		}
		if w.Record == nil {
			ops[j].Kind = ribpb.Op_KIND_DELETE
		}
	}
	start := time.Now()
	outcomes, err := r.propose(ctx, shard, ops, nil)
	if r.config.OnWrite != nil {
		r.config.OnWrite(time.Since(start))
	}
	for j, i := range positions {
		switch {
		case j >= len(outcomes):
			results[i] = Result{Err: err}
		case outcomes[j].Code == Busy:
			results[i] = Result{Err: errBusy}
			busy = append(busy, i)
		default:
			results[i] = Result{Outcome: outcomes[j]}
		}
	}
	return busy
}

// propose sends ops to a shard's leader, in as many proposals as it takes. An op is one change to the shard. After an
// error, propose returns the outcomes that it got before. fence is nil unless the ops come from another shard's leader;
// it then lets the shard refuse ops that are stale.
func (r *RIB) propose(ctx context.Context, shard int, ops []*ribpb.Op, fence *ribpb.Fence) (outcomes []Outcome, err error) {
	for len(ops) > 0 && err == nil {
		count := 0
		for size := 0; count < min(len(ops), maxOps) && size < maxOpBytes; count++ {
			size += opBytes(ops[count])
		}
		proposal := &ribpb.Proposal{Shard: uint32(shard), Ops: ops[:count], Fence: fence}
		ops = ops[count:]
		err = r.callLeader(ctx, shard, func(ctx context.Context, client ribpb.PeerClient) error {
			response, err := client.Propose(ctx, proposal)
			if err == nil && len(response.Outcomes) != count {
				return fmt.Errorf("%d outcomes for %d operations", len(response.Outcomes), count)
			}
			for _, outcome := range response.GetOutcomes() {
				outcomes = append(outcomes, outcomeFrom(outcome))
			}
			return err
		})
	}
	return outcomes, err
}

// callLeader repeats call on a shard's leader until it succeeds or ctx ends. The leader is the node that
// sends this node the shard's updates, and a call is abandoned as soon as a later term's leader does.
func (r *RIB) callLeader(ctx context.Context, shard int, call func(context.Context, ribpb.PeerClient) error) error {
	cause := errNotLeader
	for {
		if source := r.subscriptions[shard].source.Load(); source != nil && r.Meta().Member(source.leader) != nil {
			attempt, cancel := mergeContexts(ctx, source.ctx)
			err := call(attempt, r.client(r.Meta().Member(source.leader)))
			cancel()
			if err == nil {
				return nil
			}
			if ctx.Err() == nil || errors.Is(cause, errNotLeader) {
				cause = err
			}
		}
		if !pause.For(ctx, 10*time.Millisecond) {
			return fmt.Errorf("%w: shard %d: %s", ErrUnavailable, shard, describeError(cause))
		}
	}
}

// describeError words a gRPC error for an operator.
func describeError(err error) string {
	switch s := status.Convert(err); s.Code() {
	case codes.Unavailable:
		return "its leader cannot be reached, and there may be no quorum to elect another"
	case codes.DeadlineExceeded, codes.Canceled:
		return "no answer in time"
	default:
		return s.Message()
	}
}

// read sends a request to the leader of the shard that the request names.
func (r *RIB) read(ctx context.Context, request *ribpb.ReadRequest) (response *ribpb.Records, err error) {
	err = r.callLeader(ctx, int(request.Shard), func(ctx context.Context, client ribpb.PeerClient) (err error) {
		response, err = client.Read(ctx, request)
		return err
	})
	return response, err
}

// Get returns the record of each ID, or nil. It sees every acknowledged write.
func (r *RIB) Get(ctx context.Context, ids ...uint64) ([]Record, error) {
	records := make([]Record, len(ids))
	var shards errgroup.Group
	for shard, positions := range r.byShard(len(ids), func(i int) uint64 { return ids[i] }) {
		for part := range slices.Chunk(positions, recordsPerPart) {
			shards.Go(func() error {
				request := &ribpb.ReadRequest{Shard: uint32(shard)}
				for _, i := range part {
					request.Ids = append(request.Ids, ids[i])
				}
				response, err := r.read(ctx, request)
				for j, record := range response.GetRecords() {
					if j < len(part) && Record(record).valid() {
						records[part[j]] = record
					}
				}
				return err
			})
		}
	}
	return records, shards.Wait()
}

// Find returns the record that has a lookup key, such as a TEID or a UE address, or nil.
func (r *RIB) Find(ctx context.Context, key keyhash.Hash) (Record, error) {
	for {
		response, err := r.read(ctx, &ribpb.ReadRequest{Shard: uint32(key.Part(len(r.replicas))), Key: key.Append(nil)})
		if err != nil || len(response.Claims) == 0 {
			return nil, err
		}
		records, err := r.Get(ctx, response.Claims[0].Id)
		if err != nil || records[0].has(key) {
			return records[0], err
		}
		if !pause.For(ctx, 10*time.Millisecond) { // the key is changing its owner
			return nil, errBusy
		}
	}
}

// Taken returns the set of those keys that some record has.
func (r *RIB) Taken(ctx context.Context, keys []keyhash.Hash) (map[keyhash.Hash]bool, error) {
	byShard, taken := map[int][]byte{}, map[keyhash.Hash]bool{}
	for _, key := range keys {
		byShard[key.Part(len(r.replicas))] = key.Append(byShard[key.Part(len(r.replicas))])
	}
	for shard, hashes := range byShard {
		response, err := r.read(ctx, &ribpb.ReadRequest{Shard: uint32(shard), Key: hashes})
		if err != nil {
			return nil, err
		}
		for _, claim := range response.Claims {
			for _, key := range hashesIn(claim.Key) {
				taken[key] = true
			}
		}
	}
	return taken, nil
}

// ListShard returns a shard's records at one moment, in no order.
func (r *RIB) ListShard(ctx context.Context, shard int) ([]Record, error) {
	records, _, err := r.list(ctx, shard)
	return records, err
}

// list returns a shard's records and its claims: its entries for keys whose records are stored elsewhere, or not yet.
// It collects the whole shard before it returns, so that it can start afresh after a change of leader.
func (r *RIB) list(ctx context.Context, shard int) (records []Record, claims []*ribpb.Claim, err error) {
	err = r.callLeader(ctx, shard, func(ctx context.Context, client ribpb.PeerClient) error {
		records, claims = nil, nil
		stream, err := client.List(ctx, &ribpb.ShardRequest{Shard: uint32(shard)})
		for err == nil {
			var part *ribpb.Records
			part, err = stream.Recv()
			claims = append(claims, part.GetClaims()...)
			if err == nil {
				records, err = unpack(records, part.Pack, Record.valid)
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		return err
	})
	return records, claims, err
}
