package sim

import (
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// Tap records which subscribers' packets enter the cluster by one node. A failure drill uses it to tell the
// packets that the node's failure may cost from the bystanders, which must all arrive.
type Tap struct {
	endpoint *endpoint
	load     *Load
	node     string
	entered  [][2]bool // by the subscriber's index and the direction
	stopping atomic.Bool
	done     chan struct{}
}

// NewTap starts to watch a node's access and core devices, and takes ownership of their driver.
// Call it before the traffic starts.
func (l *Load) NewTap(node string, devices port.Driver) *Tap {
	t := &Tap{endpoint: newEndpoint(devices), load: l, node: node, entered: make([][2]bool, len(l.subscribers)), done: make(chan struct{})}
	go func() {
		defer close(t.done)
		record := func(a *arrival) {
			if p, ok := readProbe(a.packet); ok && int(p.subscriber) < len(t.entered) {
				t.entered[p.subscriber][p.direction&1] = true
			}
		}
		for !t.stopping.Load() {
			if frames := t.endpoint.poll(devices.MAC, record); frames == 0 {
				time.Sleep(10 * time.Millisecond) // waking for every packet would disturb what is measured
			}
		}
	}()
	return t
}

// Bystanders closes the tap, and counts the packets that a failure of the node should not affect:
// they did not enter by the node, and their sessions were never placed on it. Call it once the
// traffic has stopped.
func (t *Tap) Bystanders() (tally Tally, err error) {
	t.stopping.Store(true)
	<-t.done
	for i := range t.load.subscribers {
		s := &t.load.subscribers[i]
		for direction, entered := range t.entered[i] {
			if !entered && !s.placedOn.Has(uint8(lab.NodeNumber(t.node))) {
				tally.Sent += uint64(s.sent[direction])
				tally.Delivered += uint64(s.delivered[direction])
			}
		}
	}
	tally.Lost = tally.Sent - tally.Delivered
	return tally, t.endpoint.driver.Close()
}
