package batch

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
)

func TestCallersShareTheNextBatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var batches [][]int
		finish := make(chan error)
		batcher := New(nil, 3, func(ins []int) ([]int, error) {
			batches = append(batches, ins)
			return ins, <-finish
		})
		cancelled, cancel := context.WithCancel(t.Context())
		errs := make([]error, 6)
		var callers sync.WaitGroup
		for i := range errs {
			callers.Go(func() {
				var out int
				ctx := t.Context()
				if i == 2 {
					ctx = cancelled
				}
				out, errs[i] = batcher.Do(ctx, i)
				if errs[i] == nil && out != i {
					t.Errorf("caller %d got %d", i, out)
				}
			})
			synctest.Wait()
		}
		cancel()
		broken := errors.New("broken")
		for _, err := range []error{nil, nil, broken} {
			finish <- err
		}
		callers.Wait()
		if !slices.EqualFunc(batches, [][]int{{0}, {1, 3, 4}, {5}}, slices.Equal) ||
			!slices.Equal(errs, []error{nil, nil, context.Canceled, nil, nil, broken}) {
			t.Errorf("batches %v, errors %v", batches, errs)
		}
	})
}
