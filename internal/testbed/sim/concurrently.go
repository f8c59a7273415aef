package sim

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// concurrently runs call for each i below count, with at most limit calls at a time. After an error or
// a cancellation it starts no more calls, but lets the running calls finish, so that the caller
// knows of every session that was created.
func concurrently(ctx context.Context, count, limit int, call func(ctx context.Context, i int) error) error {
	var next atomic.Int64
	callers, groupCtx := errgroup.WithContext(ctx)
	for range min(count, limit) {
		callers.Go(func() error {
			uncancelled := context.WithoutCancel(ctx)
			for i := int(next.Add(1)) - 1; i < count; i = int(next.Add(1)) - 1 {
				if err := groupCtx.Err(); err != nil {
					return err
				}
				if err := call(uncancelled, i); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return callers.Wait()
}
