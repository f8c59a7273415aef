package ribpartition

import (
	"bufio"
	"context"
	"errors"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// replica is this node's copy of one shard.
type replica struct {
	*group
	rib *RIB

	mutex  sync.Mutex // also guards the leader's publisher
	state  *state
	leader *leader // nil unless this replica leads
}

// applied is the result of one log entry.
type applied struct {
	outcomes [][]Outcome // by proposal
	update   uint64      // the number of the update that published it
}

func (r *replica) apply(content []byte) (any, error) {
	var entry ribpb.Entry
	if err := proto.Unmarshal(content, &entry); err != nil {
		return nil, err
	}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	var result applied
	for _, proposal := range entry.Proposals {
		result.outcomes = append(result.outcomes, r.state.apply(proposal))
	}
	if r.leader != nil {
		result.update = r.leader.publisher.emit()
		r.leader.applied.notify()
	}
	return result, nil
}

func (r *replica) snapshot() func(*bufio.Writer) error {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return r.state.image().writeTo
}

func (r *replica) restore(content *bufio.Reader) error {
	restored, err := readState(content, r.state.shard, r.state.shards)
	if err != nil {
		return err
	}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if r.leader != nil { // deposed, and about to hear of it
		r.leader.resign(errNotLeader)
	}
	r.state, r.leader = restored, nil
	return nil
}

func (r *replica) size() int {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return r.state.records.bytes + r.state.receipts.bytes
}

func (r *replica) leading() *leader {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return r.leader
}

// keepReplicas opens the replicas that Meta wants here, and deletes those that
// both Meta and their shard have let go.
func (r *RIB) keepReplicas(ctx context.Context) error {
	meta := r.Meta()
	var changes errgroup.Group
	changes.SetLimit(runtime.GOMAXPROCS(0)) // reading a snapshot keeps a core busy
	for shard, placement := range meta.Shards {
		dir, current := groupDir(r.config.Dir, shard), r.replicas[shard].Load()
		_, statErr := os.Stat(dir)
		switch wanted := failover.NodeSet(placement.Replicas).Has(r.self); {
		case current == nil && (wanted || !errors.Is(statErr, fs.ErrNotExist)):
			changes.Go(func() error { return r.openReplica(ctx, shard, placement) })
		case current != nil && !wanted && r.subscriptions[shard].excludes(r.self):
			r.replicas[shard].Store(nil)
			if err := errors.Join(current.close(r.mux), removeStorage(dir)); err != nil {
				return errors.Join(err, changes.Wait())
			}
			current.log.Info().Msg("replica handed over")
		}
	}
	return changes.Wait()
}

func (r *RIB) openReplica(ctx context.Context, shard int, placement *ribpb.Shard) (err error) {
	opened := &replica{rib: r, state: newState(shard, len(r.replicas))}
	if opened.group, err = r.openGroup(shard, opened); err != nil {
		return err
	}
	opened.run(ctx)
	r.replicas[shard].Store(opened)
	if slices.Contains(placement.Founders, r.raftAddress()) {
		err = opened.found(placement.Founders)
	}
	if err == nil && failover.Node(placement.Leader) == r.self {
		err = opened.campaign()
	}
	return err
}
