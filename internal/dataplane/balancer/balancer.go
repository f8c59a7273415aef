package balancer

import (
	"cmp"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// Balancer holds one node's copy of the services, which are addresses whose traffic is spread over back ends, and of
// the whole cluster's connections to them. It is safe for concurrent use.
type Balancer struct {
	hasher    keyhash.Hasher
	directory atomic.Pointer[Directory]

	// servicesMutex serialises SetServices and guards lastID. Packets never wait for it.
	servicesMutex sync.Mutex
	lastID        backendID // the highest ID given out so far

	// mutex guards changes to the connections, liveBackends, every Pool.states, and gossip.early.
	mutex        sync.Mutex
	connections  connectionStore
	liveBackends map[backendID]*liveBackend
	gossip       gossip
}

// backendID identifies a back end of one service on this node, for as long as the back end
// stays healthy and in the pool. A back end that returns gets a new ID. 0 means no back end.
type backendID uint32

// liveBackend holds the current Pool (revision of a service) of a healthy back end, and the number of its
// connections.
type liveBackend struct {
	pool        *Pool
	connections int
}

// New returns a balancer with no services. Every node must have the same hasher.
func New(hasher keyhash.Hasher) *Balancer {
	return &Balancer{hasher: hasher, gossip: gossip{incarnation: rand.Uint32()}}
}

// Directory returns the services as they are now, or nil if there are none.
func (b *Balancer) Directory() *Directory { return b.directory.Load() }

// SetServices replaces all services, and sets the limit on connections. A service whose
// revision has changed gets a new Pool, which needs a new table from [Pool.InstallTable].
func (b *Balancer) SetServices(specs []link.Service, maxConnections int, now time.Duration) {
	b.servicesMutex.Lock()
	defer b.servicesMutex.Unlock()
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
		b.connections = connectionStore{}
		b.liveBackends = nil
		return
	}
	live := map[backendID]*liveBackend{}
	for _, p := range pools {
		for _, backend := range p.backends {
			live[backend.id] = cmp.Or(b.liveBackends[backend.id], &liveBackend{})
			live[backend.id].pool = p
		}
	}
	b.liveBackends = live
	b.connections.setLimit(maxConnections)
	b.directory.Store(newDirectory(pools, b.connections.index))
	b.retryEarly(now)
}

// Count returns the number of connections: in all, and by {service address, back end address}.
func (b *Balancer) Count() (total int, byBackend map[[2]inet.Addr]int) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	byBackend = map[[2]inet.Addr]int{}
	for _, p := range b.Directory().Services() {
		for _, backend := range p.backends {
			byBackend[[2]inet.Addr{p.Address, backend.address}] = b.liveBackends[backend.id].connections
		}
	}
	return b.connections.count(), byBackend
}
