package ribpartition

import (
	"cmp"
	"context"
	"fmt"
	"math/bits"
	"slices"
	"sync"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/setsep"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// keepaliveInterval paces updates when nothing changes. They carry a checksum of the global partition table (GPT).
const keepaliveInterval = 200 * time.Millisecond

// publisher runs on the leader of a shard (a part of the stored sessions). It turns the shard's changes into numbered
// updates of the FIBs and of the GPT, which maps each lookup key to its slot (failover group). It sends them to every
// node, each over its own stream, called a feed. The replica's mutex guards it.
//
// A write is acknowledged without an unreachable node only after the others have been
// told that this node is missing: they then take over its traffic, and tell it so in
// their heartbeats. A majority must answer before any node is declared missing, so
// a leader that is itself cut off declares no node missing, and acknowledges nothing.
type publisher struct {
	leader  *leader
	engine  gpt.Engine
	builder gpt.Builder // of the shard's segment of the GPT
	number  uint64      // of the last update

	// What has changed since the last update: records, and keys, each with its slot or noSlot.
	changes []change
	keys    []keyhash.Hash
	slots   []int

	feeds    map[failover.Node]*feed
	progress signal // notified when a node acknowledges an update, or a feed changes state

	missing       failover.NodeSet // the nodes declared missing
	probeUpdate   uint64           // the update that a majority must answer before missing grows; or 0
	missingUpdate uint64           // the update that carried the latest addition to missing
	replicas      failover.NodeSet // the nodes in the shard's raft configuration; all nodes until that is known
}

// noSlot stands for the slot of a deleted key.
const noSlot = -1

// change is one record before and after a write. An empty record means that it does not exist.
type change struct{ before, after Record }

// update is one numbered step of a shard. All feeds share it, and each sends only the records that its node's FIB
// needs.
type update struct {
	number  uint64
	changes []change
	gpt     []byte  // the encoded change to the GPT
	digest  *uint32 // of the GPT after the change; only periodic updates have it
	news    *ribpb.News
}

// newPublisher builds the shard's GPT and prepares a feed to each member, which run then starts.
func newPublisher(l *leader) (*publisher, error) {
	meta := l.rib.Meta()
	p := &publisher{
		leader: l, number: 1, feeds: map[failover.Node]*feed{},
		// The nodes that the last leader declared missing are still behind.
		missing: failover.NodeSet(l.rib.subscriptions[l.id].news.Load().GetMissing()), replicas: ^failover.NodeSet(0),
	}
	if err := p.followEngine(meta); err != nil {
		return nil, err
	}
	p.builder.Flush(nil)
	// A node that followed the last leader to the end needs only the new GPT.
	start := p.copyEnd(ribpb.Update_KIND_COPY)
	for node := range meta.Joined().All() {
		p.feeds[node] = newFeed(p, meta.Member(node))
		p.feeds[node].start, p.feeds[node].synced = start, true
	}
	return p, nil
}

// followEngine builds the GPT anew if the cluster's settings name another engine, that is, another data structure.
// The next update then has the whole table, which each node swaps in as it does after a resize.
func (p *publisher) followEngine(meta *ribpb.Meta) error {
	l := p.leader
	// Any engine's table is correct, so an engine that only a later version has can wait for a leader of that version.
	engine := cmp.Or[gpt.Engine](l.rib.config.Policy(meta.Settings).Engine, p.engine, setsep.Engine{})
	if engine == p.engine {
		return nil
	}
	entries := make([]gpt.Entry, 0, l.state.records.KeyCount()+l.state.claims.Len())
	for key, to := range l.state.keys {
		entries = append(entries, gpt.Entry{Hash: key, Value: gpt.Value(to.slot)})
	}
	builder, err := engine.Build(l.state.shards, max(1, bits.Len(uint(len(meta.Slots)-1))), entries)
	if err != nil {
		return fmt.Errorf("build the GPT of shard %d: %w", l.id, err)
	}
	p.engine, p.builder = engine, builder
	return nil
}

// keySet, keyDeleted and recordChanged note the shard's changes for the next update. They implement observer.
func (p *publisher) keySet(key keyhash.Hash, slot uint8) {
	p.keys, p.slots = append(p.keys, key), append(p.slots, int(slot))
}

func (p *publisher) keyDeleted(key keyhash.Hash) {
	p.keys, p.slots = append(p.keys, key), append(p.slots, noSlot)
}

// flushGPT passes the changed keys to the builder, and returns the encoded change to the GPT.
func (p *publisher) flushGPT() []byte {
	for i, key := range p.keys {
		if i%Lookahead == 0 {
			p.builder.Expect(p.keys[i:min(i+Lookahead, len(p.keys))])
		}
		if slot := p.slots[i]; slot == noSlot {
			p.builder.Delete(key)
		} else if err := p.builder.Set(key, gpt.Value(slot)); err != nil {
			p.leader.rib.fail(fmt.Errorf("the GPT cannot hold slot %d: %w", slot, err))
		}
	}
	p.keys, p.slots = p.keys[:0], p.slots[:0]
	return p.builder.Flush(nil)
}

func (p *publisher) recordChanged(before, after Record) {
	p.changes = append(p.changes, change{before, after})
}

// news returns the shard's status, which goes to every node with each update.
func (p *publisher) news() *ribpb.News {
	counts := p.leader.state.bySlot[:]
	for len(counts) > 0 && counts[len(counts)-1] == 0 {
		counts = counts[:len(counts)-1]
	}
	return &ribpb.News{
		Missing:       uint64(p.missing),
		Replicas:      uint64(p.replicas),
		RecordsBySlot: slices.Clone(counts),
		Revision:      p.leader.state.revision,
	}
}

// emit publishes what has changed, and returns the update's number.
func (p *publisher) emit() uint64 { return p.emitWith(nil) }

// emitWith is emit with a digest of the GPT for the nodes to check. The digest may be nil.
func (p *publisher) emitWith(digest *uint32) uint64 {
	p.number++
	u := &update{number: p.number, changes: p.changes, gpt: p.flushGPT(), digest: digest, news: p.news()}
	p.changes = nil
	for _, f := range p.feeds {
		f.enqueue(u)
	}
	return p.number
}

// run keeps a feed going to each member, follows changes of Meta and sends the periodic updates, until the term ends.
func (p *publisher) run() {
	l := p.leader
	var feeding sync.WaitGroup
	defer feeding.Wait()
	l.mutex.Lock()
	for _, f := range p.feeds {
		feeding.Go(f.run)
	}
	l.mutex.Unlock()
	for {
		metaChanged, meta := l.rib.MetaChanged(), l.rib.Meta()
		l.mutex.Lock()
		for node, f := range p.feeds {
			if member := meta.Member(node); member == nil || raftAddress(member) != raftAddress(f.member) {
				f.stop()
				delete(p.feeds, node)
			}
		}
		for node := range meta.Joined().All() {
			if p.feeds[node] == nil {
				p.feeds[node] = newFeed(p, meta.Member(node))
				feeding.Go(p.feeds[node].run)
			}
		}
		p.missing &= meta.Joined()
		if l.leader == l {
			if err := p.followEngine(meta); err != nil {
				l.rib.fail(err)
			}
			p.emitWith(new(p.builder.Digest()))
			p.updateMissing()
		}
		l.mutex.Unlock()
		select {
		case <-time.After(keepaliveInterval):
		case <-metaChanged:
		case <-l.ctx.Done():
			return
		}
	}
}

// ackStatus returns the unreachable nodes, whether a majority of all nodes has
// acknowledged the update with that number, and whether every reachable node has.
func (p *publisher) ackStatus(number uint64) (unreachable failover.NodeSet, majority, everyone bool) {
	acknowledged := 0
	for node, f := range p.feeds {
		if f.unreachable {
			unreachable |= failover.SetOf(node)
		} else if f.acknowledged >= number {
			acknowledged++
		}
	}
	return unreachable, acknowledged > len(p.feeds)/2, acknowledged+unreachable.Len() == len(p.feeds)
}

// updateMissing declares unreachable nodes missing, once a majority has acknowledged a
// later update and so shown that those nodes are cut off, not this leader.
func (p *publisher) updateMissing() {
	defer p.progress.notify()
	switch unreachable, majority, _ := p.ackStatus(p.probeUpdate); {
	case unreachable&^p.missing == 0 || p.leader.leader != p.leader:
		p.probeUpdate = 0
	case p.probeUpdate == 0:
		p.probeUpdate = p.emit()
	case majority:
		names := p.leader.rib.Meta().Names(unreachable &^ p.missing)
		p.leader.log.Warn().Strs("nodes", names).Msg("going on without nodes that do not answer")
		p.missing |= unreachable
		p.probeUpdate = 0
		p.missingUpdate = p.emit()
	}
}

// markCaughtUp takes a node that has a fresh copy off the missing list.
func (p *publisher) markCaughtUp(node failover.Node) {
	if p.missing.Has(node) && p.leader.leader == p.leader {
		p.missing &^= failover.SetOf(node)
		p.emit()
	}
}

// checkQuorum returns an error if too few nodes are reachable for a write to be acknowledged.
func (p *publisher) checkQuorum() error {
	p.leader.mutex.Lock()
	defer p.leader.mutex.Unlock()
	if unreachable, majority, _ := p.ackStatus(0); !majority && unreachable != 0 {
		return fmt.Errorf("no quorum: only %d of %d nodes answer", len(p.feeds)-unreachable.Len(), len(p.feeds))
	}
	return nil
}

// awaitInstalled waits until every node that may be forwarding has installed the update with that number.
func (p *publisher) awaitInstalled(ctx context.Context, number uint64) error {
	return p.progress.until(ctx, &p.leader.mutex, func() bool {
		unreachable, majority, everyone := p.ackStatus(max(number, p.missingUpdate))
		return majority && everyone && unreachable&^p.missing == 0
	})
}

// setReplicas records the shard's raft members for the next updates, from which a removed replica learns that it may
// delete its data.
func (p *publisher) setReplicas(replicas failover.NodeSet) {
	p.leader.mutex.Lock()
	defer p.leader.mutex.Unlock()
	p.replicas = replicas
}

// audit makes every node compare its tables with this shard, at one point of its feed, and returns the differences.
func (p *publisher) audit(ctx context.Context) (differences []string, err error) {
	ctx, cancel := mergeContexts(ctx, p.leader.ctx)
	defer cancel()
	audits := map[*feed]*audit{}
	err = p.progress.until(ctx, &p.leader.mutex, func() bool {
		done := len(p.feeds) > 0
		for _, f := range p.feeds {
			if audits[f] == nil {
				audits[f] = f.requestAudit()
			}
			done = done && (f.unreachable || audits[f].result != nil)
		}
		if done {
			for _, f := range p.feeds {
				found := []string{"it cannot be reached"}
				if result := audits[f].result; result != nil {
					found = result.Differences
				}
				for _, difference := range found {
					differences = append(differences, fmt.Sprintf("%s, shard %d: %s", f.member.Name, p.leader.id, difference))
				}
			}
		}
		return done
	})
	return differences, err
}
