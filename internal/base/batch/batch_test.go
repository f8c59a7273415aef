package batch

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
)

func TestCallersShareTheNextTrip(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var trips [][]int
		arrive := make(chan error)
		pool := New(nil, 3, func(ins []int) ([]int, error) {
			trips = append(trips, ins)
			return ins, <-arrive
		})
		impatient, giveUp := context.WithCancel(t.Context())
		errs := make([]error, 6)
		var callers sync.WaitGroup
		for i := range errs {
			callers.Go(func() {
				var out int
				ctx := map[bool]context.Context{true: impatient, false: t.Context()}[i == 2]
				if out, errs[i] = pool.Do(ctx, i); errs[i] == nil && out != i {
					t.Errorf("caller %d got %d", i, out)
				}
			})
			synctest.Wait()
		}
		giveUp()
		broken := errors.New("broken")
		for _, err := range []error{nil, nil, broken} {
			arrive <- err
		}
		callers.Wait()
		if !slices.EqualFunc(trips, [][]int{{0}, {1, 3, 4}, {5}}, slices.Equal) ||
			!slices.Equal(errs, []error{nil, nil, context.Canceled, nil, nil, broken}) {
			t.Errorf("trips %v, errors %v", trips, errs)
		}
	})
}
