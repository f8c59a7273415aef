package balancer

import (
	"time"

	"github.com/bricks/bricks/internal/inet"
)

// Outcome says what to do with a packet.
type Outcome uint8

// The outcomes. A packet goes on after the first two.
const (
	Known Outcome = iota
	// Learned means that the connection is new or renewed, and the other nodes must be told first.
	Learned
	// Unknown is for a packet that cannot start a connection, and belongs to none.
	Unknown
	NoBackend
	Full
)

// Forward returns the back end for a subscriber's packet to a service of d.
func (b *Balancer) Forward(d *Directory, p *Pool, f inet.Flow, mayStart bool, now time.Duration) (inet.Addr, Outcome) {
	var confirmed backendID
	if table := p.table.Load(); table != nil {
		guess := table.pick(b.stateOf(p, f))
		if e, known := d.index.Lookup(b.hashOf(f, guess.address)); known && e.backend == guess.id {
			if p.isFresh(e.renewed, now) || !mayStart {
				return guess.address, Known
			}
			confirmed = guess.id
		}
	}
	b.mutex.Lock()
	defer b.mutex.Unlock()
	if p = b.Directory().Service(p.Address); p == nil {
		return inet.Addr{}, NoBackend
	}
	hash, to := b.stateOf(p, f), p.withID(confirmed)
	if s := p.states.Find(hash); s != nil && to.id == 0 {
		to = p.withID(s.backend)
	}
	e, known := b.connections.index.Lookup(b.hashOf(f, to.address))
	switch known = known && e.backend == to.id; {
	case known && (p.isFresh(e.renewed, now) || !mayStart):
		return to.address, Known
	case !mayStart:
		return inet.Addr{}, Unknown
	case to.id == 0:
		to = p.choose(hash)
	}
	if to.id == 0 {
		return inet.Addr{}, NoBackend
	} else if !known && !b.hasRoomFor(f.Source) || !b.store(p, f, to, now) {
		return inet.Addr{}, Full
	}
	return to.address, Learned
}

// Reply returns the connection that a back end's packet belongs to.
func (b *Balancer) Reply(d *Directory, reply inet.Flow, now time.Duration) (Connection, Outcome) {
	c := Connection{reply.Reversed(), reply.Source}
	e, known := d.index.Lookup(b.hashOf(c.Flow, c.Backend))
	if c.Destination = e.service; !known {
		return c, Unknown
	} else if p := d.Service(e.service); p == nil || p.isFresh(e.renewed, now) {
		return c, Known
	}
	b.mutex.Lock()
	defer b.mutex.Unlock()
	if m := b.members[e.backend]; m != nil && b.store(m.pool, c.Flow, m.pool.withID(e.backend), now) {
		return c, Learned
	}
	return c, Known
}
