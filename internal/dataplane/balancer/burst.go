package balancer

import (
	"time"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// BurstSize is the most flows that TranslateBurst takes in one call.
const BurstSize = 256

// Burst is a worker's scratch memory for TranslateBurst. The zero value is ready for use.
type Burst struct {
	keys         [BurstSize]keyhash.Key
	hashes       [BurstSize]keyhash.Hash
	codes        [BurstSize]gpt.Value
	picks        [BurstSize]uint8
	candidates   [BurstSize]*backend // each flow's back end by the table, not yet confirmed; nil for a flow to a back end
	entries      [BurstSize]indexEntry
	found        [BurstSize]bool
	translations [BurstSize]inet.Addr // the result
}

// TranslateBurst finds the address to which each flow of a burst is translated: a service (a load-balanced
// address) to one of its back ends, or the reverse. It looks the connections up together and without a lock,
// so that their cache misses overlap. Alone, each flow would wait for up to three misses in a row. Flows are
// given as the UE would send them, so the caller reverses a reply's flow.
//
// For a flow to a service the result is its back end, and for a flow to a back end it is the service. The
// address is zero unless the connection is known and needs no renewal. Forward or Reply must then decide,
// and will find the memory in the cache. The result points into s.
func (b *Balancer) TranslateBurst(d *Directory, flows []inet.Flow, s *Burst, now time.Duration) []inet.Addr {
	for from, to := 0, 0; from < len(flows); from = to {
		for to < len(flows) && flows[to].Destination == flows[from].Destination {
			to++
		}
		b.pickCandidates(d.Service(flows[from].Destination), flows[from:to], s.candidates[from:to], s)
	}
	for i := range flows {
		if candidate := s.candidates[i]; candidate != nil {
			s.keys[i] = b.flowKey(flows[i], candidate.address)
		} else {
			s.keys[i] = b.flowKey(flows[i], flows[i].Destination)
		}
	}
	b.hasher.SumBatch(s.keys[:len(flows)], s.hashes[:])
	d.index.LookupBatch(s.hashes[:len(flows)], s.entries[:], s.found[:])

	var p *Pool
	for i := range flows {
		e, candidate := &s.entries[i], s.candidates[i]
		if s.found[i] && (p == nil || p.Address != e.service) {
			p = d.Service(e.service)
		}
		s.translations[i] = inet.Addr{}
		switch {
		case !s.found[i] || p == nil || !p.isFresh(e.renewed, now):
			// The address stays zero.
		case candidate == nil:
			s.translations[i] = e.service
		case candidate.id == e.backend:
			s.translations[i] = candidate.address
		}
	}
	return s.translations[:len(flows)]
}

// pickCandidates sets each flow's back end as the service's table gives it. All the flows have one
// destination: the service p or, if p is nil, a back end, for which the candidates are nil.
func (b *Balancer) pickCandidates(p *Pool, flows []inet.Flow, candidates []*backend, s *Burst) {
	if p == nil {
		clear(candidates)
		return
	}
	table := p.table.Load()
	if table == nil {
		for i := range candidates {
			candidates[i] = &noBackend
		}
		return
	}
	for i := range flows {
		s.keys[i] = b.StateKey(p, flows[i])
	}
	b.hasher.SumBatch(s.keys[:len(flows)], s.hashes[:])
	table.PickBatch(s.hashes[:len(flows)], s.codes[:], s.picks[:])
	for i := range candidates {
		candidates[i] = &table.backends[s.picks[i]]
	}
}

// noBackend is the candidate when a service has no table yet. No connection confirms it.
var noBackend backend
