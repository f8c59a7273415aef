// Package pause provides a sleep that a context can cut short. It suits loops that
// poll or retry until they are cancelled:
//
//	for pause.For(ctx, interval) {
//		poll()
//	}
package pause

import (
	"context"
	"time"
)

// For sleeps for d, or until ctx ends. It reports whether ctx is still live.
func For(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}
