package balancer

import (
	"time"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// BurstSize is the most flows that Translations takes.
const BurstSize = 256

// Burst is the memory that Translations works in. The zero value is ready for use.
type Burst struct {
	keys    [BurstSize]keyhash.Key
	hashes  [BurstSize]keyhash.Hash
	codes   [BurstSize]gpt.Value
	picks   [BurstSize]uint8
	guesses [BurstSize]*backend // the table's; nil for a flow to a back end
	entries [BurstSize]entry
	found   [BurstSize]bool
	others  [BurstSize]inet.Addr
}

// Translations takes flows as their subscribers send them, and gives the back end of each that is to a service, and
// the service of each that is to a back end. The address is zero unless the connection is known and needs no renewal:
// Forward or Reply must then decide, and find the cache ready. Alone, each would wait for up to three misses in a row.
func (b *Balancer) Translations(d *Directory, flows []inet.Flow, s *Burst, now time.Duration) []inet.Addr {
	for from, to := 0, 0; from < len(flows); from = to {
		for to < len(flows) && flows[to].Destination == flows[from].Destination {
			to++
		}
		b.guess(d.Service(flows[from].Destination), flows[from:to], s.guesses[from:to], s)
	}
	for i := range flows {
		if guess := s.guesses[i]; guess != nil {
			s.keys[i] = b.keyOf(flows[i], guess.address)
		} else {
			s.keys[i] = b.keyOf(flows[i], flows[i].Destination)
		}
	}
	b.hasher.SumBatch(s.keys[:len(flows)], s.hashes[:])
	d.index.LookupBatch(s.hashes[:len(flows)], s.entries[:], s.found[:])

	var p *Pool
	for i := range flows {
		e, guess := &s.entries[i], s.guesses[i]
		if s.found[i] && (p == nil || p.Address != e.service) {
			p = d.Service(e.service)
		}
		switch s.others[i] = (inet.Addr{}); {
		case !s.found[i] || p == nil || !p.isFresh(e.renewed, now):
		case guess == nil:
			s.others[i] = e.service
		case guess.id == e.backend:
			s.others[i] = guess.address
		}
	}
	return s.others[:len(flows)]
}

// guess takes flows to one service, or if p is nil to one back end.
func (b *Balancer) guess(p *Pool, flows []inet.Flow, guesses []*backend, s *Burst) {
	if p == nil {
		clear(guesses)
		return
	}
	table := p.table.Load()
	if table == nil {
		for i := range guesses {
			guesses[i] = &noBackend
		}
		return
	}
	for i := range flows {
		s.keys[i] = b.StateKey(p, flows[i])
	}
	b.hasher.SumBatch(s.keys[:len(flows)], s.hashes[:])
	table.PickBatch(s.hashes[:len(flows)], s.codes[:], s.picks[:])
	for i := range guesses {
		guesses[i] = &table.backends[s.picks[i]]
	}
}

var noBackend backend
