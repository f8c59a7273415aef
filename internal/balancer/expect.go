package balancer

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// BurstSize is the most flows that Expect takes.
const BurstSize = 256

// Burst is the memory that Expect works in. The zero value is ready for use.
type Burst struct {
	keys    [BurstSize]keyhash.Key
	hashes  [BurstSize]keyhash.Hash
	codes   [BurstSize]gpt.Value
	picks   [BurstSize]uint8
	entries [BurstSize]entry
	found   [BurstSize]bool
}

// Expect readies the cache for Forward or Reply. Alone, each would wait for up to three misses
// in a row; here those of all flows overlap. The flows are as their subscribers send them.
func (b *Balancer) Expect(d *Directory, flows []inet.Flow, s *Burst) {
	for from, to := 0, 0; from < len(flows); from = to {
		for to < len(flows) && flows[to].Destination == flows[from].Destination {
			to++
		}
		b.keysInIndex(d.Service(flows[from].Destination), flows[from:to], s.keys[from:to], s)
	}
	b.hasher.SumBatch(s.keys[:len(flows)], s.hashes[:])
	d.index.LookupBatch(s.hashes[:len(flows)], s.entries[:], s.found[:])
}

// keysInIndex takes flows to one service, or if p is nil to one back end.
func (b *Balancer) keysInIndex(p *Pool, flows []inet.Flow, keys []keyhash.Key, s *Burst) {
	var table *Table
	if p != nil {
		table = p.table.Load()
	}
	if table != nil {
		for i, f := range flows {
			keys[i] = b.StateKey(p, f)
		}
		b.hasher.SumBatch(keys, s.hashes[:])
		table.PickBatch(s.hashes[:len(flows)], s.codes[:], s.picks[:])
	}
	for i, f := range flows {
		if table != nil {
			f.Destination = table.backends[s.picks[i]].address
		}
		keys[i] = b.keyOf(f, f.Destination)
	}
}
