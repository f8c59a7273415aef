package balancer

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gpt/othello"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

const (
	// A service is a load-balanced address, and a state is what must keep one back end: a UE or a connection.
	// A service's table maps a state to a code of codeBits, and an array maps the code to a back end.
	codeBits  = 12
	codeCount = 1 << codeBits
)

// Pool is one revision of a service, with its back ends' shares and its lookup table.
type Pool struct {
	link.Service
	backends []backend // in the order of Service.Backends
	// codes maps each code to a position in backends. The first weightedCodes codes are divided
	// by weight. Each draining back end has one of the rest.
	codes         [codeCount]uint8
	weightedCodes int

	table atomic.Pointer[Table] // an earlier revision's table, until InstallTable is called
	// states is an exact map of every state of the service, from which tables are built. The revisions
	// share it, under the balancer's mutex.
	states *othello.Map[state]
	// lastEarlierID is the last back end ID given out before states was made. A connection with an
	// ID up to it belongs to an earlier service at this address, and has no state here.
	lastEarlierID backendID
	// timeoutChangedAt is when IdleTimeout took its current value.
	timeoutChangedAt time.Duration
}

// backend is a back end within a pool. An id of 0 means no back end.
type backend struct {
	address   inet.Addr
	id        backendID
	firstCode gpt.Value // the code that an exported table gives this back end's states
	draining  bool
}

// state is the current back end of a device or connection, and how many connections keep the state alive.
type state struct {
	backend     backendID
	connections int32 // includes connections to back ends that the state had before
}

// newPool makes the pool for a revision. Unless the affinity has changed, it takes over the states, back
// end IDs and table of old, the previous revision, which may be nil. New back ends get IDs after *lastID.
func newPool(spec link.Service, old *Pool, lastID *backendID, now time.Duration) *Pool {
	if old == nil || old.ByConnection != spec.ByConnection {
		old = &Pool{states: othello.NewMap[state](), lastEarlierID: *lastID}
	}
	p := &Pool{Service: spec, states: old.states, lastEarlierID: old.lastEarlierID, timeoutChangedAt: old.timeoutChangedAt}
	if p.IdleTimeout != old.IdleTimeout {
		p.timeoutChangedAt = now
	}
	for _, b := range spec.Backends {
		id := old.backendAt(b.Address).id
		if id == 0 {
			*lastID++
			id = *lastID
		}
		p.backends = append(p.backends, backend{address: b.Address, id: id, draining: b.Weight == 0})
	}
	p.assignCodes()
	if table := old.table.Load(); table != nil {
		p.table.Store(table.restrictedTo(p))
	}
	return p
}

// backendAt returns the back end at an address, or the zero backend.
func (p *Pool) backendAt(address inet.Addr) backend {
	return p.find(func(b backend) bool { return b.address == address })
}

// backendWithID returns the back end with an ID, or the zero backend.
func (p *Pool) backendWithID(id backendID) backend {
	return p.find(func(b backend) bool { return b.id == id })
}

func (p *Pool) find(matches func(backend) bool) backend {
	if i := slices.IndexFunc(p.backends, matches); i >= 0 {
		return p.backends[i]
	}
	return backend{}
}

// assignCodes fills p.codes. Each back end gets one code, and each further code goes to the
// back end that is furthest below its share by weight.
func (p *Pool) assignCodes() {
	shares := make([]int, len(p.Backends)) // each back end's codes beyond its first
	totalWeight, draining := 0, 0
	for _, b := range p.Backends {
		totalWeight += b.Weight
		if b.Weight == 0 {
			draining++
		}
	}
	if totalWeight > 0 {
		p.weightedCodes = codeCount - draining
	}
	for given := len(shares); given < codeCount && totalWeight > 0; given++ {
		deficit := func(i int) int { return p.Backends[i].Weight*p.weightedCodes - (1+shares[i])*totalWeight }
		neediest := -1
		for i, b := range p.Backends {
			if b.Weight > 0 && (neediest < 0 || deficit(i) > deficit(neediest)) {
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

// choose returns the back end for a new state, or the zero backend if no back end has weight. It
// takes the table's answer, unless the table is of an earlier revision or names a draining back end.
func (p *Pool) choose(hash keyhash.Hash) backend {
	if table := p.Table(); table != nil {
		if b := table.pickBackend(hash); !b.draining {
			return b
		}
	}
	if p.weightedCodes == 0 {
		return backend{}
	}
	return p.backends[p.codes[uint64(uint32(hash.Hi)>>codeBits)*uint64(p.weightedCodes)>>(32-codeBits)]]
}

// addConnection counts another connection of a state, and moves the state to that connection's
// back end. It creates the state if need be, and reports false if p.states has no room.
func (p *Pool) addConnection(hash keyhash.Hash, to backendID) bool {
	if s := p.states.Find(hash); s != nil {
		s.backend = to
		s.connections++
		return true
	}
	err := p.states.Set(hash, state{backend: to, connections: 1})
	return err == nil
}

// removeConnection counts one connection less for a state, and deletes the state with its last connection.
func (p *Pool) removeConnection(hash keyhash.Hash) {
	s := p.states.Find(hash)
	s.connections--
	if s.connections == 0 {
		p.states.Delete(hash)
	}
}

// isFresh reports whether a connection needs no renewal yet. A packet renews its connection,
// and has it announced again, once a quarter of the idle timeout has passed.
func (p *Pool) isFresh(renewed, now time.Duration) bool { return now-renewed < p.IdleTimeout/4 }

// hasExpired reports whether a connection has been idle for too long. It allows a quarter more than
// the timeout, since other nodes hear only of renewals. After the timeout changes, the time counts
// from the change, because connections were renewed at the pace of the old timeout until then.
func (p *Pool) hasExpired(renewed, now time.Duration) bool {
	return now-max(renewed, p.timeoutChangedAt) > p.IdleTimeout+p.IdleTimeout/4
}
