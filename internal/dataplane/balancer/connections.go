package balancer

import (
	"time"

	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/partialfib"
)

const (
	// MaxConnections is the most that the limit can be. With more, a segment of an OthelloMap would keep the mutex too long.
	MaxConnections = 1 << 21
	// MaxPerDevice keeps one device from taking them all.
	MaxPerDevice = 1 << 14
)

// withSlack is how many a node takes from the others, which may have swept before it.
func withSlack(limit int) int { return limit + limit/4 + 1 }

// Connection is a subscriber's flow to a service, and the back end that has it.
type Connection struct {
	inet.Flow
	Backend inet.Addr
}

// index finds connections as their back ends see them, and so serves both directions.
type index = partialfib.Table[entry]

type entry struct {
	service inet.Addr
	backend backendID
	record  uint32
	renewed time.Duration
}

// record is free while its backend is 0.
type record struct {
	Connection
	backend backendID
	renewed time.Duration
}

type connections struct {
	limit   int
	index   *index
	records *hugemem.Array[record] // only address space, until they are taken
	used    uint32                 // the records beyond were never taken
	free    []uint32
	swept   uint32 // where the next sweep begins
	// byDevice counts them by a hash. The few devices that share a counter share its limit.
	byDevice *[1 << 16]int32
}

// open sizes the index for the first limit, so that no packet waits for it to grow.
func (c *connections) open(limit int) {
	if c.limit = min(limit, MaxConnections); c.index == nil {
		c.index, _ = partialfib.New[entry](withSlack(c.limit)) // fails only for a type with pointers
		c.records, c.byDevice = hugemem.New[record](withSlack(MaxConnections)), new([1 << 16]int32)
	}
}

func (c *connections) count() int { return int(c.used) - len(c.free) }

// keyOf has room for all of an IPv4 flow. IPv6 addresses are hashed into it.
func (b *Balancer) keyOf(f inet.Flow, far inet.Addr) keyhash.Key {
	ports := uint64(f.Protocol)<<32 | uint64(f.SourcePort)<<16 | uint64(f.DestinationPort)
	if f.Source.Is4() {
		return keyhash.Key{Hi: f.Source.Lo<<32 | uint64(far.Uint32()), Lo: ports}
	}
	h := b.hasher.Sum(keyhash.Key(f.Source))
	h = b.hasher.Sum(keyhash.Key{Hi: h.Hi ^ far.Hi, Lo: h.Lo ^ far.Lo})
	return keyhash.Key{Hi: h.Hi, Lo: h.Lo ^ ports}
}

func (b *Balancer) hashOf(f inet.Flow, backend inet.Addr) keyhash.Hash {
	return b.hasher.Sum(b.keyOf(f, backend))
}

// StateKey returns what a pool's table knows a flow's state by, once it is hashed.
func (b *Balancer) StateKey(p *Pool, f inet.Flow) keyhash.Key {
	if !p.ByConnection {
		f = inet.Flow{Source: f.Source.Device()}
	}
	return b.keyOf(f, p.Address)
}

func (b *Balancer) stateOf(p *Pool, f inet.Flow) keyhash.Hash { return b.hasher.Sum(b.StateKey(p, f)) }

func (b *Balancer) quotaOf(subscriber inet.Addr) *int32 {
	return &b.connections.byDevice[uint16(b.hasher.Sum(keyhash.Key(subscriber.Device())).Lo)]
}

func (b *Balancer) hasRoomFor(subscriber inet.Addr) bool {
	return b.connections.count() < b.connections.limit && *b.quotaOf(subscriber) < MaxPerDevice
}

// store adds or renews a connection, and makes its back end that of its state. It reports false if there is no room.
func (b *Balancer) store(p *Pool, f inet.Flow, to backend, renewed time.Duration) bool {
	c, hash, stateHash := &b.connections, b.hashOf(f, to.address), b.stateOf(p, f)
	if p.ByConnection {
		b.forgetRival(p, f, stateHash, to.id)
	}
	e, known := c.index.Lookup(hash)
	if known && e.backend != to.id { // the same ports served another service, or this back end's last life
		b.forget(e.record)
		known = false
	}
	switch {
	case known:
		renewed, p.states.Find(stateHash).backend = max(renewed, e.renewed), to.id
	case c.count() >= withSlack(c.limit) || !p.join(stateHash, to.id):
		return false
	default:
		e.record = c.take()
		*b.quotaOf(f.Source)++
		b.members[to.id].connections++
	}
	c.records.Items[e.record] = record{Connection{f, to.address}, to.id, renewed}
	c.index.Set(hash, entry{p.Address, to.id, e.record, renewed})
	return true
}

// forgetRival is for when two nodes chose at once. The loser's connection must not confirm the table.
func (b *Balancer) forgetRival(p *Pool, f inet.Flow, stateHash keyhash.Hash, winner backendID) {
	if s := p.states.Find(stateHash); s != nil && s.backend != winner {
		if e, known := b.connections.index.Lookup(b.hashOf(f, p.withID(s.backend).address)); known && e.backend == s.backend {
			b.forget(e.record)
		}
	}
}

func (c *connections) take() (record uint32) {
	if last := len(c.free) - 1; last >= 0 {
		record, c.free = c.free[last], c.free[:last]
		return record
	}
	c.used++
	return c.used - 1
}

// forget removes a connection, and its state if that has no other.
func (b *Balancer) forget(number uint32) {
	c := &b.connections
	r := &c.records.Items[number]
	if p := b.Directory().Service(r.Destination); p != nil && r.backend > p.earlierIDs {
		p.leave(b.stateOf(p, r.Flow))
	}
	if m := b.members[r.backend]; m != nil {
		m.connections--
	}
	*b.quotaOf(r.Source)--
	c.index.Delete(b.hashOf(r.Flow, r.Backend))
	*r, c.free = record{}, append(c.free, number)
}

// holdFor is how many records are visited before packets get a turn at the mutex.
const holdFor = 256

// Sweep visits one of so many parts of the connections, and forgets those that are idle or whose back end has gone.
func (b *Balancer) Sweep(parts int, now time.Duration) {
	for visited, done := 0, false; !done; visited += holdFor {
		b.mutex.Lock()
		c := &b.connections
		for range min(holdFor, c.used) {
			c.swept = (c.swept + 1) % c.used
			if r := &c.records.Items[c.swept]; r.backend != 0 {
				if m := b.members[r.backend]; m == nil || m.pool.hasExpired(r.renewed, now) {
					b.forget(c.swept)
				}
			}
		}
		done = (visited+holdFor)*parts >= int(c.used)
		b.mutex.Unlock()
	}
}
