package sessions

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/control/inspectpb"
	"github.com/bricks/bricks/ribpartition"
)

// The times in this test are on synctest's simulated clock.
func TestSavingUsageWaitsForEveryServingNode(t *testing.T) {
	errRefused := errors.New("refused")
	answers := func(context.Context, int64) error { return nil }
	fails := func(context.Context, int64) error { return errRefused }
	hangs := func(ctx context.Context, _ int64) error { <-ctx.Done(); return ctx.Err() }
	failsTwice := func(_ context.Context, call int64) error {
		if call <= 2 {
			return errRefused
		}
		return nil
	}
	for _, test := range []struct {
		name    string
		n1      func(ctx context.Context, call int64) error // how the second of two nodes answers
		dead    failover.NodeSet
		takes   time.Duration
		wantErr error
	}{
		{name: "it answers", n1: answers},
		{name: "it is asked again", n1: failsTwice, takes: 2 * saveRetryInterval},
		{name: "it keeps failing", n1: fails, takes: ribTimeout, wantErr: ribpartition.ErrUnavailable},
		{name: "it fails and does not serve", n1: fails, dead: failover.SetOf(1)},
		{name: "it hangs and does not serve", n1: hangs, dead: failover.SetOf(1), takes: saveRetryInterval},
	} {
		t.Run(test.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := newTestCluster(t, "", "")
				c.dead = test.dead
				var callsToN0, callsToN1 atomic.Int64
				c.store.Inspect = func(ctx context.Context, node string, request, _ any) error {
					if ids := request.(*inspectpb.SaveUsageRequest).Ids; !slices.Equal(ids, []uint64{42}) {
						t.Errorf("%s is asked for sessions %v", node, ids)
					}
					if node == "n1" {
						return test.n1(ctx, callsToN1.Add(1))
					}
					callsToN0.Add(1)
					return nil
				}
				began := time.Now()
				err := c.SaveUsage(t.Context(), 42)
				if took := time.Since(began); !errors.Is(err, test.wantErr) || took != test.takes {
					t.Errorf("got %v after %v, want %v after %v", err, took, test.wantErr, test.takes)
				}
				if callsToN0.Load() != 1 || callsToN1.Load() == 0 {
					t.Errorf("n0 was asked %d times, and n1 %d times", callsToN0.Load(), callsToN1.Load())
				}
			})
		})
	}
}
