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

// idlePatience is how long a node that does not serve is waited for. It may be
// draining, and have counts yet, or be dead.
const idlePatience = 100 * time.Millisecond

// SaveUsage returns once a session's record has all that the living nodes had
// counted before the call. It asks every node, as the session may just have moved.
func (c *Manager) SaveUsage(ctx context.Context, id uint64) error {
	if _, err := c.saves.Do(ctx, id); err != nil {
		return fmt.Errorf("%w: usage could not be saved: %w", ribpartition.ErrUnavailable, err)
	}
	return nil
}

func (c *Manager) saveEverywhere(ids []uint64) ([]struct{}, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var calls errgroup.Group
	for _, member := range c.rib.Meta().Members {
		if member.Joined() {
			calls.Go(func() error { return c.saveAt(ctx, member, ids) })
		}
	}
	return make([]struct{}, len(ids)), calls.Wait()
}

// saveAt keeps asking for as long as the node serves.
func (c *Manager) saveAt(ctx context.Context, member *ribpb.Member, ids []uint64) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers, ticker := make(chan error, 1), time.NewTicker(idlePatience)
	defer ticker.Stop()
	ask := func() {
		_, err := inspectpb.NewInspectClient(c.rib.Connection(member)).SaveUsage(ctx, &inspectpb.SaveUsageRequest{Ids: ids})
		answers <- err
	}
	go ask()
	for failed := false; ; {
		select {
		case err := <-answers:
			if failed = err != nil; !failed || !c.serving().Has(member.Node()) {
				return nil
			}
		case <-ticker.C:
			if !c.serving().Has(member.Node()) {
				return nil
			}
			if failed {
				failed = false
				go ask()
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
