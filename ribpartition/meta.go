package ribpartition

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/bricks/bricks/internal/base/pause"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// metaMachine is the state machine of the meta group, the raft group that keeps the cluster's description: its
// members, its settings and which nodes have which work. The state is one Meta, which each log entry replaces whole.
type metaMachine struct {
	*group
	rib     *RIB // nil when Salvage reads a stopped node's log
	current atomic.Pointer[ribpb.Meta]
	term    atomic.Uint64 // 0 unless this replica leads
}

// apply replaces Meta if the entry has the next version, and returns whether it did.
func (m *metaMachine) apply(entry []byte) (any, error) {
	next := &ribpb.Meta{}
	if err := proto.Unmarshal(entry, next); err != nil {
		return nil, err
	}
	swapped := next.Version == m.current.Load().GetVersion()+1
	if swapped {
		m.set(next)
	}
	return swapped, nil
}

// set stores a committed Meta, and passes it on to the RIB.
func (m *metaMachine) set(next *ribpb.Meta) {
	m.current.Store(next)
	// Until the node has joined, next may be an old version from a replay of the log.
	if m.rib != nil && m.rib.Meta() != nil {
		m.rib.installMeta(next)
	}
}

func (m *metaMachine) snapshot() func(*bufio.Writer) error {
	content, err := proto.Marshal(m.current.Load())
	return func(w *bufio.Writer) error {
		_, writeErr := w.Write(content)
		return errors.Join(err, writeErr)
	}
}

func (m *metaMachine) restore(r *bufio.Reader) error {
	content, err := io.ReadAll(r)
	restored := &ribpb.Meta{}
	unmarshalErr := proto.Unmarshal(content, restored)
	err = errors.Join(err, unmarshalErr)
	if err == nil {
		m.set(restored)
	}
	return err
}

func (m *metaMachine) size() int { return 0 }

// lead commits the first Meta if there is none, and then runs the reconciler, which places work on the members, until
// the term ends.
func (m *metaMachine) lead(ctx context.Context, term uint64) {
	if m.current.Load().GetVersion() == 0 {
		if err := m.create(ctx); err != nil {
			m.log.Error().Err(err).Msg("cannot create the cluster")
			return
		}
	}
	m.term.Store(term)
	defer m.term.Store(0)
	select {
	case <-m.rib.started:
		newReconciler(m.rib).run(ctx)
	case <-time.After(5 * time.Second):
		_ = await(ctx, m.raft.LeadershipTransfer()) // this node cannot join, so another node must reconcile
	case <-ctx.Done():
	}
}

// swap is a compare-and-swap: it commits next if that has the next version, and returns the current Meta. A nil next
// only reads. It fails except on the leader.
func (m *metaMachine) swap(ctx context.Context, next *ribpb.Meta) (*ribpb.SwapMetaResponse, error) {
	if err := m.verifyLeader(ctx, m.term.Load()); err != nil {
		return nil, err
	}
	response := &ribpb.SwapMetaResponse{}
	if next != nil {
		swapped, err := m.commit(ctx, next)
		if err != nil {
			return nil, err
		}
		response.Swapped = swapped.(bool)
	}
	response.Current = m.current.Load()
	return response, nil
}

// Meta returns the cluster's description, which the caller must not change. It
// is nil until Join returns.
func (r *RIB) Meta() *ribpb.Meta { return r.meta.Load() }

// MetaChanged returns a channel that is closed when Meta next changes.
func (r *RIB) MetaChanged() <-chan struct{} { return r.metaChanged.changed() }

// LeadsCluster reports whether this node leads the meta group, and so should do
// the work that only one node should do.
func (r *RIB) LeadsCluster() bool { return r.metaGroup.term.Load() != 0 }

// installMeta makes a committed Meta the node's current Meta, unless it has that version or a later one.
// A version may come from the local replica or, sooner, from a peer.
func (r *RIB) installMeta(next *ribpb.Meta) {
	r.metaMutex.Lock()
	defer r.metaMutex.Unlock()
	if next.GetVersion() <= r.Meta().GetVersion() {
		return
	}
	if r.onMeta != nil {
		r.onMeta(next)
	}
	r.meta.Store(next)
	r.conditionChanged()
	r.metaChanged.notify()
}

// ChangeMeta calls edit on a copy of the latest Meta, and commits the result.
// It may call edit again, also after its change took effect. An error from edit
// is returned as it is; any other wraps ErrUnavailable.
func (r *RIB) ChangeMeta(ctx context.Context, edit func(*ribpb.Meta) error) (*ribpb.Meta, error) {
	var next *ribpb.Meta
	for {
		response, err := r.swapMeta(ctx, next)
		next = nil
		if err != nil {
			if !pause.For(ctx, retryInterval) {
				return nil, fmt.Errorf("%w: the meta group: %s", ErrUnavailable, describeError(err))
			}
			continue
		}
		if !response.Swapped {
			next = proto.CloneOf(response.Current)
			if err := edit(next); err != nil {
				return nil, err
			}
		}
		if response.Swapped || proto.Equal(next, response.Current) {
			if r.Meta() != nil {
				r.installMeta(response.Current)
			}
			return response.Current, nil
		}
		next.Version++
	}
}

// swapMeta finds the meta group's leader and calls its SwapMeta once.
func (r *RIB) swapMeta(ctx context.Context, next *ribpb.Meta) (*ribpb.SwapMetaResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	leader := r.hello().MetaLeader
	if leader == "" {
		for _, hello := range r.helloAll(ctx) {
			leader = cmp.Or(leader, hello.GetMetaLeader())
		}
	}
	if leader == "" {
		return nil, errors.New("no leader: most nodes must be up")
	}
	return ribpb.NewPeerClient(r.peers.Get(leader)).SwapMeta(ctx, &ribpb.SwapMetaRequest{Next: next})
}
