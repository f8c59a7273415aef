package sessions

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bricks/bricks/internal/control/inspectpb"
	"github.com/bricks/bricks/ribpartition"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// saveRetryInterval is how soon a node that serves (takes traffic) is asked again to save its counters. The
// interval is also how long a node that does not serve is waited for: such a node may be draining and still have
// counts, or it may be dead.
const saveRetryInterval = 100 * time.Millisecond

// SaveUsage returns once a session's record in the RIB (the session store) has all the traffic that the live nodes had
// counted before the call. It asks every node, because the session may just have moved.
func (m *Manager) SaveUsage(ctx context.Context, id uint64) error {
	if _, err := m.usageSaves.Do(ctx, id); err != nil {
		return fmt.Errorf("%w: usage could not be saved: %w", ribpartition.ErrUnavailable, err)
	}
	return nil
}

// saveOnAllNodes has every node save its counters for a batch of sessions. The batcher needs a result for each ID.
func (m *Manager) saveOnAllNodes(ids []uint64) ([]struct{}, error) {
	ctx, cancel := context.WithTimeout(context.Background(), ribTimeout)
	defer cancel()
	var calls errgroup.Group
	for _, member := range m.rib.Meta().Members {
		if member.Joined() {
			calls.Go(func() error { return m.saveOnNode(ctx, member, ids) })
		}
	}
	return make([]struct{}, len(ids)), calls.Wait()
}

// saveOnNode asks one node to save its counters, and keeps asking for as long as the node serves.
// It is no error if a node that does not serve fails to answer.
func (m *Manager) saveOnNode(ctx context.Context, member *ribpb.Member, ids []uint64) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers, ticker := make(chan error, 1), time.NewTicker(saveRetryInterval)
	defer ticker.Stop()
	ask := func() {
		client := inspectpb.NewInspectClient(m.rib.Connection(member))
		_, err := client.SaveUsage(ctx, &inspectpb.SaveUsageRequest{Ids: ids})
		answers <- err
	}
	go ask()
	retryDue := false
	for {
		select {
		case err := <-answers:
			if err == nil || !m.serving().Has(member.Node()) {
				return nil
			}
			retryDue = true
		case <-ticker.C:
			if !m.serving().Has(member.Node()) {
				return nil
			}
			if retryDue {
				retryDue = false
				go ask()
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
