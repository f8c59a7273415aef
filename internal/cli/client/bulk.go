package client

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/api"
)

const (
	// A batch is as large as the API allows, since its writes share their fsyncs and messages.
	bulkBytes    = api.MaxMessageSize / 4
	bulkInFlight = 4
	bulkPatience = 30 * time.Second // for each batch
)

// Add is the write that adds a session.
func Add(session *api.Session) *api.Write {
	return &api.Write{Kind: &api.Write_Add{Add: &api.AddSessionRequest{Session: session}}}
}

// Delete is the write that deletes a session.
func Delete(id string) *api.Write {
	return &api.Write{Kind: &api.Write_Delete{Delete: &api.DeleteSessionRequest{Id: id}}}
}

// Err is a result's error, or nil.
func Err(result *api.WriteResult) error { return status.Error(codes.Code(result.Code), result.Error) }

// Apply sends one batch, and sends it again while any write's outcome is unknown
// and ctx lasts.
func (c *Client) Apply(ctx context.Context, writes ...*api.Write) (results []*api.WriteResult, err error) {
	request := &api.BatchRequest{RequestId: RequestID(), Writes: writes}
	unknown := func(result *api.WriteResult) bool { return codes.Code(result.Code) == codes.Unavailable }
	for ctx.Err() == nil {
		var response *api.BatchResponse
		if response, err = c.Batch(ctx, request); err == nil {
			results = response.Results
		}
		if err == nil && !slices.ContainsFunc(results, unknown) || err != nil && status.Code(err) != codes.Unavailable {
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

// Bulk makes count writes in batches, several at a time. It calls done with each
// write's result, never concurrently, and starts no more batches once done has
// returned an error.
func (c *Client) Bulk(ctx context.Context, count int, write func(i int) *api.Write, done func(i int, result *api.WriteResult) error) error {
	batches, stop := errgroup.WithContext(ctx)
	batches.SetLimit(bulkInFlight)
	var reporting sync.Mutex
	for next := 0; next < count && stop.Err() == nil; {
		first, writes := next, make([]*api.Write, 0, min(api.MaxBatch, count-next))
		for size := 0; len(writes) < cap(writes) && size < bulkBytes; next++ {
			writes = append(writes, write(next))
			size += proto.Size(writes[next-first])
		}
		batches.Go(func() error {
			// A batch that has begun is seen through, so that the caller learns of every effect.
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), bulkPatience)
			defer cancel()
			results, err := c.Apply(ctx, writes...)
			if code := status.Code(err); code == codes.Unavailable || code == codes.DeadlineExceeded || ctx.Err() != nil && err != nil {
				unknown := &api.WriteResult{Code: uint32(codes.Unavailable), Error: status.Convert(err).Message()}
				results, err = slices.Repeat([]*api.WriteResult{unknown}, len(writes)), nil
			}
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

// Await asks for the status until accept likes it. When ctx ends first, the
// error has the last status's problems.
func (c *Client) Await(ctx context.Context, accept func(*api.Status) bool) (*api.Status, error) {
	var problem string
	for {
		current, err := c.GetStatus(ctx, &api.GetStatusRequest{})
		if err == nil && accept(current) {
			return current, nil
		}
		if err == nil {
			problem = strings.Join(current.Problems, "; ")
		} else if ctx.Err() == nil || problem == "" {
			problem = status.Convert(err).Message()
		}
		select {
		case <-ctx.Done():
			return nil, fmt.Errorf("gave up waiting: %s", cmp.Or(problem, "the cluster is healthy, but not as expected"))
		case <-time.After(retryPause):
		}
	}
}
