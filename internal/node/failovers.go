package node

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/node/statuspage"
)

// maxFailovers is how many failovers the status page lists.
const maxFailovers = 20

// failoverLog records, for the status page and the metrics, each time that this node saw a node stop
// serving (taking traffic).
type failoverLog struct {
	mutex  sync.Mutex
	recent []statuspage.Failover // the latest first
	// These count all failovers by their cause: the node fell silent, or withdrew by its own decision.
	silent, withdrew uint64
}

// recordFailovers compares two successive views, in which the forwarder says which nodes serve. It adds a failover for
// each node that has stopped serving, and ends the failover of each node that serves again. ownTrouble is the cause to
// record if this node itself has stopped.
func (n *Node) recordFailovers(before, after *failover.View, ownTrouble string) {
	log, meta, self := &n.failovers, n.rib.Meta(), n.rib.Self()
	log.mutex.Lock()
	defer log.mutex.Unlock()
	serving := meta.Names(after.Uses)
	for i := range log.recent {
		if event := &log.recent[i]; event.Lasted == 0 && slices.Contains(serving, event.Node) {
			event.Lasted = time.Since(event.At)
		}
	}
	stopped := before.Uses &^ after.Uses & meta.Joined()
	if after.Alone { // a node that reaches no peer knows nothing of the others
		stopped &= failover.SetOf(self)
	}
	for node := range stopped.All() {
		cause, counter := "it withdrew", &log.withdrew
		switch {
		case node == self:
			cause = cmp.Or(ownTrouble, cause)
		case !after.Hears.Has(node):
			cause, counter = "it fell silent on the interconnect", &log.silent
		case n.rib.Condition().Behind.Has(node):
			cause, counter = "it fell silent on the control network", &log.silent
		}
		*counter++
		var newHandlers failover.NodeSet
		for slot := range meta.Slots {
			if before.Steer[slot] == node && after.Steer[slot] != node && !after.Alone {
				newHandlers |= failover.SetOf(after.Steer[slot])
			}
		}
		event := statuspage.Failover{At: time.Now(), Node: meta.Member(node).Name, Cause: cause, NewHandlers: meta.Names(newHandlers)}
		log.recent = slices.Insert(log.recent[:min(len(log.recent), maxFailovers-1)], 0, event)
	}
}

// read returns a copy of the recent failovers, and the counts of all failovers by cause.
func (l *failoverLog) read() (recent []statuspage.Failover, silent, withdrew uint64) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	return slices.Clone(l.recent), l.silent, l.withdrew
}
