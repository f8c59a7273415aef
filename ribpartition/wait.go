package ribpartition

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// retryInterval is the pause before a failed call to a peer or to raft is tried again.
const retryInterval = 50 * time.Millisecond

// await waits for a raft future or for the end of ctx, since a shutdown may leave a future unanswered.
func await(ctx context.Context, future raft.Future) error {
	done := make(chan error, 1)
	go func() { done <- future.Error() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// signal wakes all goroutines that wait for a change. A waiter that takes the channel
// before it looks at the state misses no change.
type signal struct {
	mutex sync.Mutex
	next  chan struct{}
}

// changed returns a channel that the next notify closes.
func (s *signal) changed() <-chan struct{} {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.next == nil {
		s.next = make(chan struct{})
	}
	return s.next
}

func (s *signal) notify() {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.next != nil {
		close(s.next)
		s.next = nil
	}
}

// until waits for condition to hold. It evaluates condition under lock, at once and after each notify.
func (s *signal) until(ctx context.Context, lock sync.Locker, condition func() bool) error {
	for {
		changed := s.changed()
		lock.Lock()
		holds := condition()
		lock.Unlock()
		if holds {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// mergeContexts returns a child of ctx that also ends when other ends.
func mergeContexts(ctx, other context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(other, func() { cancel(context.Cause(other)) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}
