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
	"github.com/bricks/bricks/ribpartition/internal/logstore"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// replica is this node's copy of one shard, a part of the records (the stored sessions). It is a member of the shard's
// raft group, and the state machine that the group drives.
type replica struct {
	*group
	rib *RIB

	mutex  sync.Mutex // guards state and leader, and the leader's publisher and feeds
	state  *state
	leader *leader // nil unless this replica leads
}

// applyResult is the result of applying one log entry.
type applyResult struct {
	outcomes [][]Outcome // by proposal
	update   uint64      // the number of the update that published the entry to the nodes; 0 unless this replica leads
}

// apply carries out the proposals of one log entry. On the leader, it also publishes their changes to the nodes.
func (r *replica) apply(content []byte) (any, error) {
	var entry ribpb.Entry
	if err := proto.Unmarshal(content, &entry); err != nil {
		return nil, err
	}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	var result applyResult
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
	return r.state.snapshot().writeTo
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
	return r.state.records.Bytes() + r.state.receipts.bytes
}

// leading returns the replica's state as leader, or nil if it does not lead.
func (r *replica) leading() *leader {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return r.leader
}

// syncReplicas opens the replicas that Meta, the cluster's description, places on this node or that are on its disk.
// It deletes a replica once Meta places it elsewhere and the shard's leader has removed it from the raft group.
func (r *RIB) syncReplicas(ctx context.Context) error {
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
			closeErr := current.close(r.mux)
			removeErr := logstore.Remove(dir)
			if err := errors.Join(closeErr, removeErr); err != nil {
				return errors.Join(err, changes.Wait())
			}
			current.log.Info().Msg("replica handed over")
		}
	}
	return changes.Wait()
}

// openReplica starts this node's replica of a shard. It bootstraps the raft group if this
// node is among the first replicas, and starts an election if Meta wants this node to lead.
func (r *RIB) openReplica(ctx context.Context, shard int, placement *ribpb.Shard) (err error) {
	opened := &replica{rib: r, state: newState(shard, len(r.replicas))}
	opened.group, err = r.openGroup(shard, opened)
	if err != nil {
		return err
	}
	opened.run(ctx)
	r.replicas[shard].Store(opened)
	if slices.Contains(placement.Founders, r.raftAddress()) {
		err = opened.bootstrap(placement.Founders)
	}
	if err == nil && failover.Node(placement.Leader) == r.self {
		err = opened.campaign()
	}
	return err
}
