package usage

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bricks/bricks/internal/base/batch"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/ribpartition"
)

// Saving takes new counts from the forwarder, and adds them to the sessions' tallies: their counters in the RIB, the
// replicated session store. One such write, for many sessions, is an addition.

const (
	// flushTimeout is how long one flush of a queue waits for the RIB.
	flushTimeout = 5 * time.Second
	// maxFlushCallers is so high that all callers who wait for a queue share its next flush.
	maxFlushCallers = 1 << 20
)

// saveQueue holds the counts that wait to be added to the sessions of one shard (raft group) of the RIB.
type saveQueue struct {
	unsaved map[uint64]ribpartition.Tally // by session ID; guarded by the Keeper's mutex
	wake    chan struct{}                 // tells keepSaving that unsaved is not empty
	// flushes runs one flush at a time, and lets concurrent callers share it.
	flushes *batch.Batcher[struct{}, struct{}]

	// Only the running flush uses these. An addition that failed may have taken effect all the same, so it is
	// sent again unchanged, and before any later addition. The RIB then knows a repeat by its sequence number.
	unconfirmed  []ribpartition.Addition
	lastSequence uint64
}

// newSaveQueue returns an empty queue whose flushes call k.flush.
func (k *Keeper) newSaveQueue() *saveQueue {
	queue := &saveQueue{unsaved: map[uint64]ribpartition.Tally{}, wake: make(chan struct{}, 1)}
	queue.flushes = batch.New(nil, maxFlushCallers, func(callers []struct{}) ([]struct{}, error) {
		return callers, k.flush(queue)
	})
	return queue
}

// queueOf returns the queue for the shard that stores a session.
func (k *Keeper) queueOf(id uint64) *saveQueue {
	return k.queues[ribpartition.ShardOf(id, len(k.queues))]
}

// Save returns once all that this node has counted for some sessions is in the RIB.
// After an error the counts stay queued, and are saved later.
func (k *Keeper) Save(ctx context.Context, ids ...uint64) error {
	if err := k.Forwarder.Order(ctx, link.Quiesce{}); err != nil { // lets the packets under way be counted
		return err
	}
	k.queueCounts(ids...)
	needed := map[*saveQueue]bool{}
	for _, id := range ids {
		needed[k.queueOf(id)] = true
	}
	return k.awaitFlushes(ctx, func(queue *saveQueue) bool { return needed[queue] })
}

// Checkpoint saves now what the next periodic checkpoint would save. A node calls it before a planned stop.
func (k *Keeper) Checkpoint(ctx context.Context) error {
	const isCheckpoint = true
	k.scan(isCheckpoint)
	k.queueCounts()
	return k.awaitFlushes(ctx, func(*saveQueue) bool { return true })
}

// queueCounts moves counts from the forwarder to the queues: all the counts that scans have set aside,
// and the latest counts of the given sessions.
func (k *Keeper) queueCounts(ids ...uint64) {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	for id, counters := range link.Ask(k.Forwarder, link.TakeUsage{IDs: ids}) {
		queue, amount := k.queueOf(id), ribpartition.TallyOf(counters)
		if earlier := queue.unsaved[id]; earlier != nil {
			amount = amount.Plus(earlier, nil)
		}
		queue.unsaved[id] = amount
	}
	for _, queue := range k.queues {
		if len(queue.unsaved) > 0 && len(queue.wake) == 0 {
			queue.wake <- struct{}{}
		}
	}
}

// awaitFlushes flushes the selected queues in parallel, and waits for them.
func (k *Keeper) awaitFlushes(ctx context.Context, selected func(*saveQueue) bool) error {
	var flushes errgroup.Group
	for _, queue := range k.queues {
		if selected(queue) {
			flushes.Go(func() error {
				_, err := queue.flushes.Do(ctx, struct{}{})
				return err
			})
		}
	}
	return flushes.Wait()
}

// keepSaving flushes a queue whenever it has counts, and repeats a flush that fails, until the Keeper stops.
func (k *Keeper) keepSaving(queue *saveQueue) {
	for {
		select {
		case <-k.ctx.Done():
			return
		case <-queue.wake:
		}
		for saved := false; !saved && k.ctx.Err() == nil; {
			_, err := queue.flushes.Do(k.ctx, struct{}{})
			saved = err == nil
		}
	}
}

// flush sends the RIB the additions that an earlier flush left unconfirmed, and then the queue's unsaved counts.
func (k *Keeper) flush(queue *saveQueue) error {
	ctx, cancel := context.WithTimeout(k.ctx, flushTimeout)
	defer cancel()
	if err := k.sendAdditions(ctx, queue); err != nil {
		return err
	}
	k.mutex.Lock()
	unsaved := queue.unsaved
	queue.unsaved = map[uint64]ribpartition.Tally{}
	k.mutex.Unlock()
	var addition *ribpartition.Addition // the one being filled
	for id, amount := range unsaved {
		if addition == nil || len(addition.IDs) == ribpartition.MaxAdditions {
			queue.lastSequence++
			queue.unconfirmed = append(queue.unconfirmed, ribpartition.Addition{Source: k.source, Sequence: queue.lastSequence})
			addition = &queue.unconfirmed[len(queue.unconfirmed)-1]
		}
		addition.IDs, addition.Amounts = append(addition.IDs, id), append(addition.Amounts, amount)
	}
	return k.sendAdditions(ctx, queue)
}

// sendAdditions sends a queue's unconfirmed additions in order, and stops at the first error. It gives the forwarder
// each session's new totals, so that quotas and thresholds take in what other nodes have counted.
func (k *Keeper) sendAdditions(ctx context.Context, queue *saveQueue) error {
	var totals session.Totals
	for len(queue.unconfirmed) > 0 {
		addition := queue.unconfirmed[0]
		tallies, err := k.RIB.Add(ctx, addition)
		if err != nil {
			return err
		}
		for i, tally := range tallies {
			ribpartition.Tally(tally).Decode(totals[:])
			k.Forwarder.Tell(link.SetTotals{ID: addition.IDs[i], Totals: totals})
		}
		queue.unconfirmed = queue.unconfirmed[1:]
	}
	queue.unconfirmed = nil // frees the additions
	return nil
}
