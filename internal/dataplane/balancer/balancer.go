// Package balancer spreads subscribers over the back ends of services, after Concury
// (Shi et al.). It does no I/O and reads no clock.
//
// A state is what must keep its back end: a device, or a connection. A service's [Table]
// gives each state that it was built from its back end, and any other a random one by the
// weights. It holds no keys, changes only with the pool, and is the same on every node.
//
// In place of the paper's agents on the servers, a node learns each connection from its
// first packet, and tells the other nodes. Replies need that too, to get their service's
// address back. A later packet takes no lock:
//
//	table: state → back end      index: connection to that back end → known
//
// If the index does not know the connection, the packet is new or the table is wrong. It is
// wrong for a state that appeared while it was being built, which is the gap that the paper
// leaves open. Either way the OthelloMap, which has every state, decides.
package balancer

import (
	"cmp"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// Balancer has one node's services, and the connections of the whole cluster. It is safe for concurrent use.
type Balancer struct {
	hasher    keyhash.Hasher
	directory atomic.Pointer[Directory]

	changing sync.Mutex // the services, for which packets need not wait
	lastID   backendID

	mutex       sync.Mutex
	connections connections
	members     map[backendID]*member
	gossip      gossip
}

// backendID names a back end of one service, for as long as it is healthy and in the pool.
type backendID uint32

// member is what is counted of a back end.
type member struct {
	pool        *Pool
	connections int
}

// New returns a balancer with no services. Every node must have the same hasher.
func New(hasher keyhash.Hasher) *Balancer {
	return &Balancer{hasher: hasher, gossip: gossip{run: rand.Uint32()}}
}

// Directory returns the services as they are now, or nil if there are none.
func (b *Balancer) Directory() *Directory { return b.directory.Load() }

// SetServices replaces them all. One whose revision has changed wants a new table.
func (b *Balancer) SetServices(specs []Spec, maxConnections int, now time.Duration) {
	b.changing.Lock()
	defer b.changing.Unlock()
	pools := map[inet.Addr]*Pool{}
	for _, spec := range specs {
		p := b.Directory().Service(spec.Address)
		if p == nil || p.Revision != spec.Revision {
			p = newPool(spec, p, &b.lastID, now)
		}
		pools[spec.Address] = p
	}

	b.mutex.Lock()
	defer b.mutex.Unlock()
	if len(specs) == 0 {
		b.directory.Store(nil)
		b.connections, b.members = connections{}, nil
		return
	}
	members := map[backendID]*member{}
	for _, p := range pools {
		for _, backend := range p.backends {
			members[backend.id] = cmp.Or(b.members[backend.id], &member{})
			members[backend.id].pool = p
		}
	}
	b.members = members
	b.connections.open(maxConnections)
	b.directory.Store(newDirectory(pools, b.connections.index))
	b.retryEarly(now)
}

// Count returns how many connections there are in all, and to each back end of each service.
func (b *Balancer) Count() (total int, byBackend map[[2]inet.Addr]int) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	byBackend = map[[2]inet.Addr]int{}
	for _, p := range b.Directory().Services() {
		for _, backend := range p.backends {
			byBackend[[2]inet.Addr{p.Address, backend.address}] = b.members[backend.id].connections
		}
	}
	return b.connections.count(), byBackend
}

// Directory lists the services. It never changes.
type Directory struct {
	pools    map[inet.Addr]*Pool
	backends map[inet.Addr]bool
	index    *index
	// These answer nearly every miss.
	maybeService, maybeBackend filter
}

// filter is a Bloom filter of addresses' last 32 bits. Each has two bits in one word.
type filter [1024]uint64

func (f *filter) place(address uint32) (word *uint64, mask uint64) {
	hash := uint64(address) * 0x9e3779b97f4a7c15
	return &f[hash>>54], 1<<(hash>>48&63) | 1<<(hash>>42&63)
}

func (f *filter) add(a inet.Addr) {
	word, mask := f.place(a.Uint32())
	*word |= mask
}

func (f *filter) has(address uint32) bool {
	word, mask := f.place(address)
	return *word&mask == mask
}

func newDirectory(pools map[inet.Addr]*Pool, index *index) *Directory {
	d := &Directory{pools: pools, backends: map[inet.Addr]bool{}, index: index}
	for _, p := range pools {
		d.maybeService.add(p.Address)
		for _, backend := range p.backends {
			d.backends[backend.address] = true
			d.maybeBackend.add(backend.address)
		}
	}
	return d
}

// MayBeService is false for nearly every IPv4 address that is none, and takes a few instructions.
func (d *Directory) MayBeService(address uint32) bool { return d != nil && d.maybeService.has(address) }

// MayBeBackend is the same for back ends.
func (d *Directory) MayBeBackend(address uint32) bool { return d != nil && d.maybeBackend.has(address) }

// IsBackend reports whether an address is a healthy back end of any service.
func (d *Directory) IsBackend(a inet.Addr) bool { return d.MayBeBackend(a.Uint32()) && d.backends[a] }

// Service returns the one at an address, or nil.
func (d *Directory) Service(a inet.Addr) *Pool {
	if !d.MayBeService(a.Uint32()) {
		return nil
	}
	return d.pools[a]
}

// Services returns them all, by address. The map is for reading only.
func (d *Directory) Services() map[inet.Addr]*Pool {
	if d == nil {
		return nil
	}
	return d.pools
}
