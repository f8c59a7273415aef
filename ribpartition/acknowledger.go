package ribpartition

import (
	"sync"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// busyTimeout is how long a node may take over one update and still be waited for.
const busyTimeout = 30 * time.Second

// acknowledger sends a node's acks for the table updates that it gets from the leader of one shard (a part of the
// stored sessions). While an update takes long, as when a large FIB grows, it repeats the last ack: a leader that
// mistook a slow node for a dead node would only add a fresh copy of the shard to the node's load.
type acknowledger struct {
	stream ribpb.Peer_FeedServer
	wanted func() failover.SlotSet // the slots (failover groups) whose records the node wants; sent in every ack
	timer  *time.Timer

	mutex     sync.Mutex // guards the fields below, and sending on stream
	number    uint64     // the update number in the last ack
	busySince time.Time  // zero while idle
}

func newAcknowledger(stream ribpb.Peer_FeedServer, wanted func() failover.SlotSet) *acknowledger {
	a := &acknowledger{stream: stream, wanted: wanted}
	a.timer = time.AfterFunc(busyTimeout, a.repeat)
	return a
}

// send sends an ack, and ends the repeats that busy started.
func (a *acknowledger) send(ack *ribpb.Ack) error {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	a.number, a.busySince = ack.Number, time.Time{}
	return a.write(ack)
}

// write adds the wanted slots to an ack, and sends it. The caller holds the mutex.
func (a *acknowledger) write(ack *ribpb.Ack) error {
	wanted := a.wanted()
	ack.Slots = wanted[:]
	return a.stream.Send(ack)
}

// busy records that an update has arrived, and starts repeating the last ack until the next send.
func (a *acknowledger) busy() {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	a.busySince = time.Now()
	a.timer.Reset(silenceTimeout / 4)
}

// repeat runs on the timer. It sends the last ack again, unless the node is idle or has been busy for busyTimeout.
func (a *acknowledger) repeat() {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	if time.Since(a.busySince) >= busyTimeout {
		return
	}
	if err := a.write(&ribpb.Ack{Number: a.number}); err == nil {
		a.timer.Reset(silenceTimeout / 4)
	}
}

func (a *acknowledger) close() {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	a.busySince = time.Time{}
	a.timer.Stop()
}
