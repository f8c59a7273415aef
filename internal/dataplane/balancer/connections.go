package balancer

import (
	"time"

	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
	"github.com/bricks/bricks/partialfib"
)

const (
	// MaxPerDevice keeps one device (an IPv4 address or IPv6 /64) from using up the limit.
	MaxPerDevice = 1 << 14
)

// withSlack returns how many connections a node stores at most. That is more than the limit,
// because another node may have swept idle connections earlier, and admitted new ones.
func withSlack(limit int) int { return limit + limit/4 + 1 }

// Connection is a UE's flow to a service (a load-balanced address), and the back end that serves it.
type Connection struct {
	inet.Flow
	Backend inet.Addr
}

// index finds a connection by its flow as the back end sees it: from the UE to the back end's
// own address. So one index serves both directions. Readers take no lock.
type index = partialfib.Table[indexEntry]

// indexEntry is what a packet needs to know of its connection.
type indexEntry struct {
	service inet.Addr
	backend backendID
	record  uint32        // the position in connectionStore.records
	renewed time.Duration // when the connection was last learned or renewed
}

// record describes a connection in full, for sweeping and copying, as the index keeps no keys.
// A record is free while its backend is 0.
type record struct {
	Connection
	backend backendID
	renewed time.Duration
}

// connectionStore holds the connections of all services. Changes need the balancer's mutex.
type connectionStore struct {
	limit       int // above which this node admits no new connection
	index       *index
	records     *hugemem.Array[record] // takes only address space until records are used
	used        uint32                 // records from this position on have never been used
	free        []uint32               // the positions of freed records
	sweepCursor uint32                 // the position that Sweep visited last
	// byDevice counts connections by 16 bits of their device's hash. The few devices that
	// share a counter share its limit.
	byDevice *[1 << 16]int32
}

// setLimit sets the limit on connections. The first call also allocates the store, with an
// index large enough for that limit, so that no packet waits for the index to grow.
func (c *connectionStore) setLimit(limit int) {
	c.limit = min(limit, link.MaxConnections)
	if c.index == nil {
		c.index, _ = partialfib.New[indexEntry](withSlack(c.limit)) // fails only for a type with pointers
		c.records = hugemem.New[record](withSlack(link.MaxConnections))
		c.byDevice = new([1 << 16]int32)
	}
}

func (c *connectionStore) count() int { return int(c.used) - len(c.free) }

// flowKey returns the key of a flow, with destination in place of the flow's own. An IPv4 flow
// fits a key whole. IPv6 addresses are hashed into it.
func (b *Balancer) flowKey(f inet.Flow, destination inet.Addr) keyhash.Key {
	ports := uint64(f.Protocol)<<32 | uint64(f.SourcePort)<<16 | uint64(f.DestinationPort)
	if f.Source.Is4() {
		return keyhash.Key{Hi: f.Source.Lo<<32 | uint64(destination.Uint32()), Lo: ports}
	}
	h := b.hasher.Sum(keyhash.Key(f.Source))
	h = b.hasher.Sum(keyhash.Key{Hi: h.Hi ^ destination.Hi, Lo: h.Lo ^ destination.Lo})
	return keyhash.Key{Hi: h.Hi, Lo: h.Lo ^ ports}
}

// connectionHash returns the hash under which the index has a flow's connection to a back end.
func (b *Balancer) connectionHash(f inet.Flow, backend inet.Addr) keyhash.Hash {
	return b.hasher.Sum(b.flowKey(f, backend))
}

// StateKey returns the key of a flow's state, the unit that must keep its back end. That is the flow's connection or
// its device, as the service chooses. The pool's table is looked up by the key's hash.
func (b *Balancer) StateKey(p *Pool, f inet.Flow) keyhash.Key {
	if !p.ByConnection {
		f = inet.Flow{Source: f.Source.UEPrefix()}
	}
	return b.flowKey(f, p.Address)
}

func (b *Balancer) stateHash(p *Pool, f inet.Flow) keyhash.Hash {
	return b.hasher.Sum(b.StateKey(p, f))
}

// deviceCounter returns the counter of connections for the device at a UE's address.
func (b *Balancer) deviceCounter(ue inet.Addr) *int32 {
	return &b.connections.byDevice[uint16(b.hasher.Sum(keyhash.Key(ue.UEPrefix())).Lo)]
}

// hasRoomFor reports whether the overall limit and the device's limit allow another connection.
func (b *Balancer) hasRoomFor(ue inet.Addr) bool {
	return b.connections.count() < b.connections.limit && *b.deviceCounter(ue) < MaxPerDevice
}

// store adds or renews a connection, and moves the connection's state to the same back end.
// It reports false if there is no room. The caller holds the mutex.
func (b *Balancer) store(p *Pool, f inet.Flow, to backend, renewed time.Duration) bool {
	c := &b.connections
	hash, stateHash := b.connectionHash(f, to.address), b.stateHash(p, f)
	if p.ByConnection {
		b.removeConflicting(p, f, stateHash, to.id)
	}
	e, known := c.index.Lookup(hash)
	if known && e.backend != to.id { // the ports were used for another service, or before the back end left and returned
		b.remove(e.record)
		known = false
	}
	if known {
		renewed = max(renewed, e.renewed)
		p.states.Find(stateHash).backend = to.id
	} else {
		if c.count() >= withSlack(c.limit) {
			return false
		}
		if added := p.addConnection(stateHash, to.id); !added {
			return false
		}
		e.record = c.allocateRecord()
		*b.deviceCounter(f.Source)++
		b.liveBackends[to.id].connections++
	}
	c.records.Items[e.record] = record{Connection: Connection{Flow: f, Backend: to.address}, backend: to.id, renewed: renewed}
	c.index.Set(hash, indexEntry{service: p.Address, backend: to.id, record: e.record, renewed: renewed})
	return true
}

// removeConflicting removes the flow's connection to a back end other than winner. There is such a
// connection when two nodes chose at once. Left in the index, it could confirm a wrong answer of the table.
func (b *Balancer) removeConflicting(p *Pool, f inet.Flow, stateHash keyhash.Hash, winner backendID) {
	if s := p.states.Find(stateHash); s != nil && s.backend != winner {
		loser := p.backendWithID(s.backend).address
		if e, known := b.connections.index.Lookup(b.connectionHash(f, loser)); known && e.backend == s.backend {
			b.remove(e.record)
		}
	}
}

// allocateRecord returns the position of a free record.
func (c *connectionStore) allocateRecord() (record uint32) {
	if last := len(c.free) - 1; last >= 0 {
		record, c.free = c.free[last], c.free[:last]
		return record
	}
	c.used++
	return c.used - 1
}

// remove deletes the connection at a position in the records, and its state if the state has
// no other connection. The caller holds the mutex.
func (b *Balancer) remove(position uint32) {
	c := &b.connections
	r := &c.records.Items[position]
	if p := b.Directory().Service(r.Destination); p != nil && r.backend > p.lastEarlierID {
		p.removeConnection(b.stateHash(p, r.Flow))
	}
	if live := b.liveBackends[r.backend]; live != nil {
		live.connections--
	}
	*b.deviceCounter(r.Source)--
	c.index.Delete(b.connectionHash(r.Flow, r.Backend))
	*r = record{}
	c.free = append(c.free, position)
}

// recordsPerLock is how many records Sweep visits before packets get a turn at the mutex.
const recordsPerLock = 256

// Sweep removes connections that have expired or whose back end has gone. Each call goes on
// from the last and visits 1/parts of the records.
func (b *Balancer) Sweep(parts int, now time.Duration) {
	for visited, done := 0, false; !done; visited += recordsPerLock {
		b.mutex.Lock()
		c := &b.connections
		for range min(recordsPerLock, c.used) {
			c.sweepCursor = (c.sweepCursor + 1) % c.used
			if r := &c.records.Items[c.sweepCursor]; r.backend != 0 {
				if live := b.liveBackends[r.backend]; live == nil || live.pool.hasExpired(r.renewed, now) {
					b.remove(c.sweepCursor)
				}
			}
		}
		done = (visited+recordsPerLock)*parts >= int(c.used)
		b.mutex.Unlock()
	}
}
