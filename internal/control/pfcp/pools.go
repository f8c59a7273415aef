package pfcp

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// A pool has no list of what is free: an address is taken if the RIB has its key.
// Each shard's sessions go round the pool, so a freed address rests for a round.

const (
	// probeSize addresses are looked up at once, and maxProbed for one request.
	probeSize = 512
	maxProbed = 1 << 17
)

type pools struct {
	mutex   sync.Mutex
	cursors map[cursor]uint64
}

type cursor struct {
	first netip.Prefix
	shard int
}

// search is where to look for an address.
type search struct {
	prefixes []netip.Prefix
	instance uint16
	home     int
}

func (now *state) poolsOf(instance string, family inet.Family) (prefixes []netip.Prefix) {
	for _, name := range [...]string{instance, ""} {
		for _, pool := range now.PFCP.Pools {
			if pool.Instance == name && inet.AddrFrom(pool.Prefix.Addr()).Family() == family {
				prefixes = append(prefixes, pool.Prefix)
			}
		}
		if len(prefixes) > 0 || now.Instances[instance] != 0 {
			break
		}
	}
	return prefixes
}

// span returns where a prefix's addresses or /64s start, and their number. IPv4
// leaves out the first and the last, which many devices refuse.
func span(prefix netip.Prefix) (first, count uint64) {
	count = 1 << min(min(prefix.Addr().BitLen(), 64)-prefix.Bits(), 32)
	if prefix.Addr().Is4() && count > 2 {
		return 1, count - 2
	}
	return 0, count
}

func (q search) size() (total uint64) {
	for _, prefix := range q.prefixes {
		_, count := span(prefix)
		total += count
	}
	return total
}

func (q search) nth(n uint64) inet.Addr {
	n %= q.size()
	for _, prefix := range q.prefixes {
		first, count := span(prefix)
		switch base := inet.AddrFrom(prefix.Addr()); {
		case n >= count:
			n -= count
		case base.Is4():
			return inet.Addr4(base.Uint32() + uint32(first+n))
		default:
			return inet.Addr{Hi: base.Hi + n, Lo: 1}
		}
	}
	return inet.Addr{}
}

// advance moves a cursor on by some steps, or to the first position that suits, and returns where it was before that step.
func (p *pools) advance(q search, steps uint64, suits func(position uint64) bool) uint64 {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	at := cursor{q.prefixes[0], q.home}
	position, known := p.cursors[at]
	if !known {
		if position = rand.Uint64N(q.size()); p.cursors == nil {
			p.cursors = map[cursor]uint64{}
		}
	}
	for tries := min(q.size(), probeSize); tries > 0 && !suits(position); tries-- {
		position++
	}
	p.cursors[at] = position + steps
	return position
}

// draw returns the home shard's next address, or with care the next that is free in any.
func (s *Server) draw(ctx context.Context, q search, care bool) (netip.Addr, error) {
	if len(q.prefixes) == 0 {
		return netip.Addr{}, refuse(causeAddressesOccupied, "pfcp.pools has no addresses of that family for the network instance")
	}
	shards := len(s.state().meta.Shards)
	hashOf := func(position uint64) keyhash.Hash {
		return s.Sessions.Hasher().Sum(session.InInstance(session.AddressKey(q.nth(position)), q.instance))
	}
	start := s.pools.advance(q, 1, func(position uint64) bool { return hashOf(position).Part(shards) == q.home })
	if !care {
		return q.nth(start).Netip(), nil
	}
	for end := start + min(q.size(), maxProbed); start < end; start += probeSize {
		var hashes []keyhash.Hash
		for position := start; position < min(start+probeSize, end); position++ {
			hashes = append(hashes, hashOf(position))
		}
		taken, err := s.RIB.Taken(ctx, hashes)
		if err != nil {
			return netip.Addr{}, err
		}
		// Requests that search at once must not all pick the same one.
		if free := slices.DeleteFunc(slices.Clone(hashes), func(h keyhash.Hash) bool { return taken[h] }); len(free) > 0 {
			return q.nth(start + uint64(slices.Index(hashes, free[rand.IntN(len(free))]))).Netip(), nil
		}
		s.pools.advance(q, probeSize, func(uint64) bool { return true })
	}
	return netip.Addr{}, refuse(causeAddressesOccupied, "the pools %v have no free address", q.prefixes)
}
