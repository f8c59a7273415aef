package ribpartition

import (
	"context"
	"sync"

	"github.com/hashicorp/raft"
)

// await bounds a raft future, which a shutdown may leave unanswered.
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

// signal wakes whoever waits for a change. Take the channel before looking at
// the state, and no change is missed.
type signal struct {
	mutex sync.Mutex
	next  chan struct{}
}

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

// until waits for condition, which it evaluates under lock.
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

// either returns a context that ends when ctx does, or other.
func either(ctx, other context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(other, func() { cancel(context.Cause(other)) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}
