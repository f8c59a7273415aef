package client

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/api"
)

const (
	// Bulk's batches are large, since the writes of a batch share their fsyncs and raft messages.
	maxBatchBytes      = api.MaxMessageSize / 4
	maxBatchesInFlight = 4
	batchTimeout       = 30 * time.Second // with all its retries
)

// Add returns the write that adds a session.
func Add(session *api.Session) *api.Write {
	return &api.Write{Kind: &api.Write_Add{Add: &api.AddSessionRequest{Session: session}}}
}

// Delete returns the write that deletes a session.
func Delete(id string) *api.Write {
	return &api.Write{Kind: &api.Write_Delete{Delete: &api.DeleteSessionRequest{Id: id}}}
}

// Err returns a write's result as a gRPC error, or nil if the write succeeded.
func Err(result *api.WriteResult) error { return status.Error(codes.Code(result.Code), result.Error) }

// Apply sends the writes as one batch, and returns a result for each. While the outcome of any write is unknown
// (UNAVAILABLE) and ctx lasts, it repeats the batch on the next node. The request ID keeps a write from happening twice.
func (c *Client) Apply(ctx context.Context, writes ...*api.Write) (results []*api.WriteResult, err error) {
	request := &api.BatchRequest{RequestId: RequestID(), Writes: writes}
	unknown := func(result *api.WriteResult) bool { return codes.Code(result.Code) == codes.Unavailable }
	for ctx.Err() == nil {
		var response *api.BatchResponse
		response, err = c.Batch(ctx, request)
		if err == nil {
			results = response.Results
		}
		repeat := status.Code(err) == codes.Unavailable || err == nil && slices.ContainsFunc(results, unknown)
		if !repeat {
			break
		}
		c.current.Store((c.current.Load() + 1) % int64(len(c.connections)))
		time.Sleep(retryPause)
	}
	if results != nil {
		return results, nil
	}
	return nil, cmp.Or(err, ctx.Err())
}

// Bulk makes count writes in batches, several batches at a time. It calls write for the i-th write, and done
// with that write's result, never concurrently. It starts no more batches once done has returned an error.
// A write whose outcome stays unknown has the result UNAVAILABLE.
func (c *Client) Bulk(ctx context.Context, count int, write func(i int) *api.Write, done func(i int, result *api.WriteResult) error) error {
	batches, groupCtx := errgroup.WithContext(ctx)
	batches.SetLimit(maxBatchesInFlight)
	var reporting sync.Mutex
	for next := 0; next < count && groupCtx.Err() == nil; {
		first, writes := next, make([]*api.Write, 0, min(api.MaxBatch, count-next))
		for size := 0; len(writes) < cap(writes) && size < maxBatchBytes; next++ {
			writes = append(writes, write(next))
			size += proto.Size(writes[next-first])
		}
		batches.Go(func() error {
			results, err := c.applyToEnd(ctx, writes)
			reporting.Lock()
			defer reporting.Unlock()
			for i, result := range results {
				err = cmp.Or(err, done(first+i, result))
			}
			return err
		})
	}
	return cmp.Or(batches.Wait(), ctx.Err())
}

// applyToEnd is Apply for a batch of Bulk. It ignores the cancellation of ctx, so that Bulk's caller learns of
// every write that took effect. If the batch gets no answer in time, every write's result is UNAVAILABLE.
func (c *Client) applyToEnd(ctx context.Context, writes []*api.Write) ([]*api.WriteResult, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), batchTimeout)
	defer cancel()
	results, err := c.Apply(ctx, writes...)
	if code := status.Code(err); code == codes.Unavailable || code == codes.DeadlineExceeded || ctx.Err() != nil && err != nil {
		unknown := &api.WriteResult{Code: uint32(codes.Unavailable), Error: status.Convert(err).Message()}
		return slices.Repeat([]*api.WriteResult{unknown}, len(writes)), nil
	}
	return results, err
}
