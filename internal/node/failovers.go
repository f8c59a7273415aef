package node

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/node/statuspage"
)

const maxFailovers = 20

// failovers is what this node has seen of nodes that stopped serving.
type failovers struct {
	mutex            sync.Mutex
	recent           []statuspage.Failover // the latest first
	silent, withdrew uint64
}

// noteFailovers takes a change of view. Trouble is this node's own.
func (n *Node) noteFailovers(last, view *failover.View, trouble string) {
	f, meta, self := &n.failovers, n.rib.Meta(), n.rib.Self()
	f.mutex.Lock()
	defer f.mutex.Unlock()
	back := meta.Names(view.Uses)
	for i := range f.recent {
		if event := &f.recent[i]; event.Lasted == 0 && slices.Contains(back, event.Node) {
			event.Lasted = time.Since(event.At)
		}
	}
	gone := last.Uses &^ view.Uses & meta.Joined()
	if view.Alone { // it knows nothing of the others then
		gone &= failover.SetOf(self)
	}
	for node := range gone.All() {
		event, counter := statuspage.Failover{At: time.Now(), Node: meta.Member(node).Name, Cause: "it withdrew"}, &f.withdrew
		switch {
		case node == self:
			event.Cause = cmp.Or(trouble, event.Cause)
		case !view.Hears.Has(node):
			event.Cause, counter = "it fell silent on the interconnect", &f.silent
		case n.rib.Condition().Behind.Has(node):
			event.Cause, counter = "it fell silent on the control network", &f.silent
		}
		*counter++
		var heirs failover.NodeSet
		for slot := range meta.Slots {
			if last.Steer[slot] == node && view.Steer[slot] != node && !view.Alone {
				heirs |= failover.SetOf(view.Steer[slot])
			}
		}
		event.Heirs = meta.Names(heirs)
		f.recent = slices.Insert(f.recent[:min(len(f.recent), maxFailovers-1)], 0, event)
	}
}

func (f *failovers) read() (recent []statuspage.Failover, silent, withdrew uint64) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	return slices.Clone(f.recent), f.silent, f.withdrew
}
