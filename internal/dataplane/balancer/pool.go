package balancer

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/othello"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

const (
	codeBits = 12
	codes    = 1 << codeBits

	// MaxBackends is how many a service can have.
	MaxBackends = 256
)

// Spec describes a service.
type Spec struct {
	Address inet.Addr
	// Revision differs whenever anything else does.
	Revision     uint64
	ByConnection bool // or else by device
	IdleTimeout  time.Duration
	// Backends lists the healthy ones. One with a weight of 0 keeps its states, and gets no more.
	Backends []Backend
}

// Backend is one of a service's servers.
type Backend struct {
	Address inet.Addr
	Weight  int
}

// Pool is one revision of a service.
type Pool struct {
	Spec
	backends []backend // in the order of the spec's
	// The first open codes are shared out by weight. Each draining back end has one of the rest.
	codes [codes]uint8
	open  int

	table atomic.Pointer[Table] // an older pool's, until this one has its own
	// states is shared by the revisions, under the balancer's mutex.
	states *othello.Map[state]
	// earlierIDs is the last that was given before states began. Connections up to it are of an earlier service.
	earlierIDs backendID
	// timedFrom is when IdleTimeout took its value.
	timedFrom time.Duration
}

// backend is no back end at all while its id is 0.
type backend struct {
	address   inet.Addr
	id        backendID
	firstCode gpt.Value
	draining  bool
}

type state struct {
	backend     backendID
	connections int32 // also to the back ends that it had before
}

func newPool(spec Spec, old *Pool, lastID *backendID, now time.Duration) *Pool {
	if old == nil || old.ByConnection != spec.ByConnection {
		old = &Pool{states: othello.NewMap[state](), earlierIDs: *lastID}
	}
	p := &Pool{Spec: spec, states: old.states, earlierIDs: old.earlierIDs, timedFrom: old.timedFrom}
	if p.IdleTimeout != old.IdleTimeout {
		p.timedFrom = now
	}
	for _, b := range spec.Backends {
		id := old.at(b.Address).id
		if id == 0 {
			*lastID++
			id = *lastID
		}
		p.backends = append(p.backends, backend{address: b.Address, id: id, draining: b.Weight == 0})
	}
	p.shareOut()
	if table := old.table.Load(); table != nil {
		p.table.Store(table.within(p))
	}
	return p
}

func (p *Pool) at(address inet.Addr) backend {
	return p.find(func(b backend) bool { return b.address == address })
}

func (p *Pool) withID(id backendID) backend {
	return p.find(func(b backend) bool { return b.id == id })
}

func (p *Pool) find(matches func(backend) bool) backend {
	if i := slices.IndexFunc(p.backends, matches); i >= 0 {
		return p.backends[i]
	}
	return backend{}
}

// shareOut gives each back end a code, and then each further code to the one that is furthest below its share.
func (p *Pool) shareOut() {
	shares, total, draining := make([]int, len(p.Backends)), 0, 0
	for _, b := range p.Backends {
		if total += b.Weight; b.Weight == 0 {
			draining++
		}
	}
	if total > 0 {
		p.open = codes - draining
	}
	for given := len(shares); given < codes && total > 0; given++ {
		lack := func(i int) int { return p.Backends[i].Weight*p.open - (1+shares[i])*total }
		neediest := -1
		for i, b := range p.Backends {
			if b.Weight > 0 && (neediest < 0 || lack(i) > lack(neediest)) {
				neediest = i
			}
		}
		shares[neediest]++
	}
	next := 0
	for _, draining := range []bool{false, true} {
		for i := range p.backends {
			if p.backends[i].draining == draining {
				p.backends[i].firstCode = gpt.Value(next)
				next += copy(p.codes[next:], slices.Repeat([]uint8{uint8(i)}, 1+shares[i]))
			}
		}
	}
}

// choose returns the back end for a new state. That is the table's, unless the table is
// behind the pool, or has hit the code of one that is draining.
func (p *Pool) choose(hash keyhash.Hash) backend {
	if table := p.Table(); table != nil {
		if b := table.pick(hash); !b.draining {
			return b
		}
	}
	if p.open == 0 {
		return backend{}
	}
	return p.backends[p.codes[uint64(uint32(hash.Hi)>>codeBits)*uint64(p.open)>>(32-codeBits)]]
}

// join gives a state another connection, and that one's back end.
func (p *Pool) join(hash keyhash.Hash, to backendID) bool {
	if s := p.states.Find(hash); s != nil {
		s.backend, s.connections = to, s.connections+1
		return true
	}
	return p.states.Set(hash, state{to, 1}) == nil
}

func (p *Pool) leave(hash keyhash.Hash) {
	s := p.states.Find(hash)
	if s.connections--; s.connections == 0 {
		p.states.Delete(hash)
	}
}

// isFresh reports whether a connection needs no renewal yet.
func (p *Pool) isFresh(renewed, now time.Duration) bool { return now-renewed < p.IdleTimeout/4 }

// hasExpired adds the time between renewals, since other nodes hear of nothing else. A
// connection that was renewed at the pace of a longer timeout gets time to follow this one.
func (p *Pool) hasExpired(renewed, now time.Duration) bool {
	return now-max(renewed, p.timedFrom) > p.IdleTimeout+p.IdleTimeout/4
}
