package balancer

import (
	"time"

	"github.com/bricks/bricks/internal/inet"
)

// Outcome is the result of looking up a packet's connection.
type Outcome uint8

// A packet to a service is forwarded after Known and Learned, and dropped after the others.
const (
	// Known means that the connection exists, and nothing needs to be announced.
	Known Outcome = iota
	// Learned means that the connection is new or renewed. The caller must announce it to the
	// other nodes before it sends the packet.
	Learned
	// Unknown means that the packet belongs to no connection, and cannot start one.
	Unknown
	// NoBackend means that the service has gone, or has no back end that takes new connections.
	NoBackend
	// Full means that a limit on connections has been reached.
	Full
)

// Forward returns the back end for a UE's packet to p, one of the services (load-balanced addresses) in d. Unless
// mayStart is set, the packet neither starts nor renews a connection; ICMP errors are such packets. The service's
// lookup table suggests a back end. Forward takes no lock if the index of connections confirms that back end, and the
// connection needs no renewal.
func (b *Balancer) Forward(d *Directory, p *Pool, f inet.Flow, mayStart bool, now time.Duration) (inet.Addr, Outcome) {
	var confirmed backendID
	if table := p.table.Load(); table != nil {
		candidate := table.pickBackend(b.stateHash(p, f))
		if e, known := d.index.Lookup(b.connectionHash(f, candidate.address)); known && e.backend == candidate.id {
			if p.isFresh(e.renewed, now) || !mayStart {
				return candidate.address, Known
			}
			confirmed = candidate.id
		}
	}
	b.mutex.Lock()
	defer b.mutex.Unlock()
	p = b.Directory().Service(p.Address) // the services may have changed since d
	if p == nil {
		return inet.Addr{}, NoBackend
	}
	hash, to := b.stateHash(p, f), p.backendWithID(confirmed)
	if s := p.states.Find(hash); s != nil && to.id == 0 {
		to = p.backendWithID(s.backend)
	}
	e, known := b.connections.index.Lookup(b.connectionHash(f, to.address))
	known = known && e.backend == to.id
	switch {
	case known && (p.isFresh(e.renewed, now) || !mayStart):
		return to.address, Known
	case !mayStart:
		return inet.Addr{}, Unknown
	case to.id == 0:
		to = p.choose(hash)
	}
	if to.id == 0 {
		return inet.Addr{}, NoBackend
	}
	if !known && !b.hasRoomFor(f.Source) {
		return inet.Addr{}, Full
	}
	if stored := b.store(p, f, to, now); !stored {
		return inet.Addr{}, Full
	}
	return to.address, Learned
}

// Reply returns the connection that a back end's packet belongs to, and renews the connection if
// that is due. The connection's Destination is the service, which the caller makes the packet's source.
func (b *Balancer) Reply(d *Directory, reply inet.Flow, now time.Duration) (Connection, Outcome) {
	c := Connection{Flow: reply.Reversed(), Backend: reply.Source}
	e, known := d.index.Lookup(b.connectionHash(c.Flow, c.Backend))
	c.Destination = e.service
	if !known {
		return c, Unknown
	}
	if p := d.Service(e.service); p == nil || p.isFresh(e.renewed, now) {
		return c, Known
	}
	b.mutex.Lock()
	defer b.mutex.Unlock()
	if live := b.liveBackends[e.backend]; live != nil {
		if renewed := b.store(live.pool, c.Flow, live.pool.backendWithID(e.backend), now); renewed {
			return c, Learned
		}
	}
	return c, Known
}
