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

// This file picks UE addresses from the setting pfcp.pools. A pool has no list of free addresses: an address is taken
// if the RIB, the session store, has a session with that address as a key. The sessions of each shard (raft group) get
// their addresses in order, so a freed address is reused last.

const (
	// lookupSize is how many addresses are looked up in the RIB at once.
	lookupSize = 512
	// maxLookups is the most addresses that one search for a free address looks up.
	maxLookups = 1 << 17
)

// addressPool is the IPv4 addresses or the IPv6 /64s that the UEs of one network instance may get.
// The addresses are numbered by position, through all prefixes in order. A position beyond the end wraps around.
type addressPool struct {
	prefixes []netip.Prefix
	vlan     uint16 // of the network instance; 0 for the default network
}

// poolFor returns a network instance's own prefixes of one family. An instance with neither a pool nor a VLAN gets the
// prefixes that name no instance.
func (c *clusterState) poolFor(instance string, family inet.Family) addressPool {
	prefixesOf := func(instance string) (prefixes []netip.Prefix) {
		for _, pool := range c.PFCP.Pools {
			if pool.Instance == instance && inet.AddrFrom(pool.Prefix.Addr()).Family() == family {
				prefixes = append(prefixes, pool.Prefix)
			}
		}
		return prefixes
	}
	pool := addressPool{prefixes: prefixesOf(instance), vlan: c.Instances[instance]}
	if len(pool.prefixes) == 0 && pool.vlan == 0 {
		pool.prefixes = prefixesOf("")
	}
	return pool
}

// usableRange returns the offset of a prefix's first usable address or /64, and how many there are, up to 2^32.
// IPv4 leaves out the first and the last address, which many devices refuse.
func usableRange(prefix netip.Prefix) (first, count uint64) {
	hostBits := min(prefix.Addr().BitLen(), uePrefixBits) - prefix.Bits()
	count = 1 << min(hostBits, 32)
	if prefix.Addr().Is4() && count > 2 {
		return 1, count - 2
	}
	return 0, count
}

// size returns how many addresses or /64s the pool has.
func (p addressPool) size() (total uint64) {
	for _, prefix := range p.prefixes {
		_, count := usableRange(prefix)
		total += count
	}
	return total
}

// at returns the address at a position. For IPv6, that is address 1 of the /64. The pool must not be empty.
func (p addressPool) at(position uint64) inet.Addr {
	position %= p.size()
	for _, prefix := range p.prefixes {
		first, count := usableRange(prefix)
		base := inet.AddrFrom(prefix.Addr())
		switch {
		case position >= count:
			position -= count
		case base.Is4():
			return inet.Addr4(base.Uint32() + uint32(first+position))
		default:
			return inet.Addr{Hi: base.Hi + position, Lo: 1}
		}
	}
	return inet.Addr{}
}

// keyOf returns the key that a session with one of the pool's addresses has in the RIB.
func (p addressPool) keyOf(address inet.Addr) keyhash.Key {
	return session.InInstance(session.AddressKey(address), p.vlan)
}

// poolCursors holds the next position to try, for each pool and each shard. The cursors are only in this node's memory,
// and a cursor starts at a random position. The zero value is ready to use.
type poolCursors struct {
	mutex     sync.Mutex
	positions map[cursorKey]uint64
}

// cursorKey names one shard's cursor in one pool of UE addresses.
type cursorKey struct {
	firstPrefix netip.Prefix // identifies the pool
	shard       int
}

// advance searches from a shard's cursor for the first position for which suits is true. It returns that position, and
// sets the cursor to position+steps. If none of the next lookupSize positions suits, it takes the position after them.
func (c *poolCursors) advance(pool addressPool, shard int, steps uint64, suits func(position uint64) bool) uint64 {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.positions == nil {
		c.positions = map[cursorKey]uint64{}
	}
	key := cursorKey{pool.prefixes[0], shard}
	position, known := c.positions[key]
	if !known {
		position = rand.Uint64N(pool.size())
	}
	for tries := min(pool.size(), lookupSize); tries > 0 && !suits(position); tries-- {
		position++
	}
	c.positions[key] = position + steps
	return position
}

// nextAddress returns the pool's next address whose key is in the session's shard. That address may turn out to be
// taken. On a retry, nextAddress searches on from there for an address in any shard that the RIB says is free.
func (a allocator) nextAddress(ctx context.Context, pool addressPool) (netip.Addr, error) {
	if len(pool.prefixes) == 0 {
		return netip.Addr{}, reject(causeAddressesOccupied, "pfcp.pools has no addresses of that family for the network instance")
	}
	hashAt := func(position uint64) keyhash.Hash { return a.hasher.Sum(pool.keyOf(pool.at(position))) }
	start := a.cursors.advance(pool, a.shard, 1, func(position uint64) bool { return hashAt(position).Part(a.shardCount) == a.shard })
	if !a.isRetry {
		return pool.at(start).Netip(), nil
	}
	for end := start + min(pool.size(), maxLookups); start < end; start += lookupSize {
		var hashes []keyhash.Hash
		for position := start; position < min(start+lookupSize, end); position++ {
			hashes = append(hashes, hashAt(position))
		}
		taken, err := a.rib.Taken(ctx, hashes)
		if err != nil {
			return netip.Addr{}, err
		}
		free := slices.DeleteFunc(slices.Clone(hashes), func(hash keyhash.Hash) bool { return taken[hash] })
		if len(free) > 0 {
			// The pick is random, so that requests which search at the same time do not all get the same address.
			offset := slices.Index(hashes, free[rand.IntN(len(free))])
			return pool.at(start + uint64(offset)).Netip(), nil
		}
		a.cursors.advance(pool, a.shard, lookupSize, func(uint64) bool { return true }) // later requests skip these addresses
	}
	return netip.Addr{}, reject(causeAddressesOccupied, "the pools %v have no free address", pool.prefixes)
}
