package dataplane

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// Limits of each link's neighbour table.
const (
	maxNeighbours     = 4096
	maxWaiting        = 1024 // packets, for all unresolved neighbours together
	maxWaitingForEach = 128
)

// netif is one device and its network.
type netif struct {
	id         port.ID
	instance   uint16 // its VLAN, if it is not the default network of its device
	config     LinkConfig
	mac        inet.MAC
	linkLocal  inet.Addr
	headerSize int // of Ethernet, with the VLAN tag if there is one
	plain      plainHeader

	// By family.
	address [2]inet.Addr
	network [2]inet.Prefix
	gateway [2]*neighbour

	mutex      sync.Mutex
	neighbours map[inet.Addr]*neighbour
	waiting    int
	abandoned  atomic.Uint64 // packets whose neighbour never answered
}

// neighbour is a station on a link. Workers read mac alone; the rest is under
// the link's mutex.
type neighbour struct {
	address inet.Addr
	mac     atomic.Uint64 // 0 until resolved
	evicted atomic.Bool

	pinned     bool // a gateway or a peer, which is never evicted
	askAt      time.Duration
	unanswered int
	waiting    []waitingPacket
}

type waitingPacket struct {
	content   []byte
	etherType uint16
}

func newNetif(id port.ID, config LinkConfig, mac inet.MAC) *netif {
	l := &netif{id: id, config: config, mac: mac, linkLocal: mac.LinkLocal(), neighbours: map[inet.Addr]*neighbour{}}
	l.headerSize, l.plain = inet.Ethernet{VLAN: config.VLAN}.Size(), plainHeaderOf(mac, config.VLAN)
	for _, prefix := range config.Addresses {
		a := inet.AddrFrom(prefix.Addr())
		l.address[a.Family()], l.network[a.Family()] = a, inet.PrefixFrom(prefix)
	}
	for _, gateway := range config.Gateways {
		a := inet.AddrFrom(gateway)
		l.gateway[a.Family()] = l.neighbour(a, true)
	}
	return l
}

func (l *netif) name() string {
	if l.instance != 0 {
		return fmt.Sprint("VLAN ", l.instance)
	}
	return port.LinkNames[l.id]
}

func (l *netif) isOnLink(a inet.Addr) bool {
	return l.network[a.Family()].Contains(a) && !l.address[a.Family()].IsZero()
}

// pinNextHop returns the lasting next hop towards a, or nil if there is none.
func (l *netif) pinNextHop(a inet.Addr) *neighbour {
	if l.isOnLink(a) {
		return l.neighbour(a, true)
	}
	return l.gateway[a.Family()]
}

// neighbour finds or adds a station. It returns nil if the table is full.
func (l *netif) neighbour(a inet.Addr, pin bool) *neighbour {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	n := l.neighbours[a]
	if n == nil {
		if len(l.neighbours) >= maxNeighbours && !pin && !l.makeRoom() {
			return nil
		}
		n = &neighbour{address: a}
		l.neighbours[a] = n
	}
	n.pinned = n.pinned || pin
	return n
}

// makeRoom evicts a station that has not answered, so that a scan of the link
// cannot keep real ones out. It looks at a few only, which the map picks by chance.
func (l *netif) makeRoom() bool {
	tries := 8
	for _, n := range l.neighbours {
		if !n.pinned && n.mac.Load() == 0 {
			l.giveUp(n)
			return true
		}
		if tries--; tries == 0 {
			break
		}
	}
	return false
}

func (l *netif) giveUp(n *neighbour) {
	l.abandoned.Add(uint64(len(l.takeWaiting(n))))
	if !n.pinned {
		n.evicted.Store(true)
		delete(l.neighbours, n.address)
	}
}

// nextHopCache keeps a worker off the link's mutex for stations that it has met.
type nextHopCache [1024]*neighbour

func (c *nextHopCache) cached(a inet.Addr) *neighbour {
	if n := c[a.Lo%uint64(len(c))]; n != nil && n.address == a && !n.evicted.Load() {
		return n
	}
	return nil
}

// mac returns 0 unless a's is at hand.
func (c *nextHopCache) mac(a inet.Addr) inet.MAC {
	if n := c.cached(a); n != nil {
		return inet.MAC(n.mac.Load())
	}
	return 0
}

func (c *nextHopCache) find(l *netif, a inet.Addr) *neighbour {
	if l.instance != 0 { // its addresses may be another network's too
		return l.neighbour(a, false)
	}
	n := c.cached(a)
	if n == nil {
		n = l.neighbour(a, false)
		c[a.Lo%uint64(len(c))] = n
	}
	return n
}
