// Package pause sleeps for as long as a context allows.
package pause

import (
	"context"
	"time"
)

// For reports false if ctx ends first.
func For(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}
