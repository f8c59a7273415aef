package dataplane

import (
	"sync"
	"time"

	"github.com/bricks/bricks/internal/inet"
)

// fragmentCache remembers what was decided for each recent first fragment of an IP datagram. Later fragments show
// neither ports nor a TEID, and so follow that decision. All workers share a cache, since RSS may separate the
// fragments. It is direct-mapped: a datagram replaces any other that has the same cell.
type fragmentCache[T any] struct {
	mutex sync.Mutex
	cells [4096]fragmentCell[T]
}

// fragmentCell holds the decision for one datagram, and the time at which it was made.
type fragmentCell[T any] struct {
	inet.Datagram
	decision T
	at       time.Duration
}

func (c *fragmentCache[T]) cellOf(d inet.Datagram) *fragmentCell[T] {
	return &c.cells[(uint64(d.ID)+(d.Source.Lo+d.Destination.Lo)*31)%uint64(len(c.cells))]
}

// add records the decision for a datagram's first fragment.
func (c *fragmentCache[T]) add(d inet.Datagram, decision T, now time.Duration) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	*c.cellOf(d) = fragmentCell[T]{d, decision, now}
}

// find returns the decision for a datagram, unless it has been replaced or is older than reassemblyTimeout.
func (c *fragmentCache[T]) find(d inet.Datagram, now time.Duration) (decision T, found bool) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if cell := c.cellOf(d); cell.Datagram == d && now-cell.at < reassemblyTimeout {
		return cell.decision, true
	}
	return decision, false
}
