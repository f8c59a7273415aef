package ribpartition

import (
	"sync"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// busyPatience is how long a node may take over one update and still be waited for.
const busyPatience = 30 * time.Second

// acknowledger answers a feed. While an update takes long, as when a large FIB
// grows, it repeats the last answer: a leader that mistook slow for dead would
// only add a fresh copy to the node's load.
type acknowledger struct {
	stream ribpb.Peer_FeedServer
	wanted func() failover.SlotSet
	timer  *time.Timer

	mutex     sync.Mutex
	number    uint64
	busySince time.Time // zero while idle
}

func newAcknowledger(stream ribpb.Peer_FeedServer, wanted func() failover.SlotSet) *acknowledger {
	a := &acknowledger{stream: stream, wanted: wanted}
	a.timer = time.AfterFunc(busyPatience, a.repeat)
	return a
}

func (a *acknowledger) send(ack *ribpb.Ack) error {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	a.number, a.busySince = ack.Number, time.Time{}
	return a.write(ack)
}

func (a *acknowledger) write(ack *ribpb.Ack) error {
	wanted := a.wanted()
	ack.Slots = wanted[:]
	return a.stream.Send(ack)
}

func (a *acknowledger) busy() {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	a.busySince = time.Now()
	a.timer.Reset(silentPatience / 4)
}

func (a *acknowledger) repeat() {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	if time.Since(a.busySince) < busyPatience && a.write(&ribpb.Ack{Number: a.number}) == nil {
		a.timer.Reset(silentPatience / 4)
	}
}

func (a *acknowledger) close() {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	a.busySince = time.Time{}
	a.timer.Stop()
}
