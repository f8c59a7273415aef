package dataplane

import (
	"sync"
	"time"

	"github.com/bricks/bricks/internal/inet"
)

// notes has what was decided for each recent first fragment. Later ones show neither ports nor
// a TEID, and so follow it. All workers share them, since RSS may part the fragments.
type notes[T any] struct {
	mutex sync.Mutex
	slots [4096]note[T]
}

type note[T any] struct {
	inet.Datagram
	decision T
	at       time.Duration
}

func (n *notes[T]) slotOf(d inet.Datagram) *note[T] {
	return &n.slots[(uint64(d.ID)+(d.Source.Lo+d.Destination.Lo)*31)%uint64(len(n.slots))]
}

func (n *notes[T]) leave(d inet.Datagram, decision T, now time.Duration) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	*n.slotOf(d) = note[T]{d, decision, now}
}

func (n *notes[T]) find(d inet.Datagram, now time.Duration) (decision T, found bool) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	if slot := n.slotOf(d); slot.Datagram == d && now-slot.at < reassemblyTimeout {
		return slot.decision, true
	}
	return decision, false
}
