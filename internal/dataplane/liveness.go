package dataplane

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
)

const (
	// hungAfter is how long a worker may go without a tick before its node withdraws.
	hungAfter = 100 * time.Millisecond
	// housekeepingInterval paces what need not happen with every heartbeat.
	housekeepingInterval = 50 * time.Millisecond
	// An announcement is repeated soon in case it was lost, and then now and again.
	announceSoon, announceAgain = 20 * time.Millisecond, time.Second
)

// liveness is the data plane's part in failover. Heartbeats come from the first
// worker, so they stop when forwarding does.
type liveness struct {
	condition atomic.Pointer[failover.Condition] // as the control plane last set it
	trouble   atomic.Pointer[string]
	beatAt    atomic.Int64 // since the epoch

	mutex    sync.Mutex // any worker may receive a heartbeat
	detector failover.Detector

	// For the first worker alone.
	announceAt, housekeepAt time.Duration
}

var (
	workerHangs = "a worker hangs"
	linkIsDown  = [...]string{port.Access: "its access link is down", port.Core: "its core link is down"}
)

// trouble says what the data plane finds wrong with its own node, if anything.
func (p *Forwarder) trouble() string {
	// The first worker watches the others, and this is all that watches it.
	beatAt := time.Duration(p.liveness.beatAt.Load())
	if beatAt > 0 && time.Since(p.epoch)-beatAt > 10*hungAfter+p.cluster.Load().Interval {
		return workerHangs
	}
	if trouble := p.liveness.trouble.Load(); trouble != nil {
		return *trouble
	}
	return ""
}

// Health implements [link.Forwarder].
func (p *Forwarder) Health() link.Health {
	trouble := p.trouble()
	return link.Health{View: *p.view.Load(), Trouble: trouble, Hangs: trouble == workerHangs}
}

func (w *Worker) receiveHeartbeat(from failover.Node, packet port.Packet) {
	heartbeat, ok := failover.ParseHeartbeat(packet.Bytes())
	if !ok {
		w.drop(packet, link.DropMalformed)
		return
	}
	w.forwarder.balancer.HearMark(from, packet.Bytes()[failover.HeartbeatSize:], w.now)
	w.free(packet)
	live := &w.forwarder.liveness
	live.mutex.Lock()
	live.detector.Receive(from, heartbeat)
	live.mutex.Unlock()
}

func (w *Worker) tick() {
	elapsed := w.now - w.lastTick
	w.lastTick = w.now
	w.ticks.Add(1)
	live := &w.forwarder.liveness
	live.mutex.Lock()
	live.detector.Heard(w.heard)
	live.mutex.Unlock()
	w.heard = 0
	if w.index == 0 {
		w.beat(elapsed)
		w.keepHouse()
		w.sweepQueues()
	}
	w.publishCounters()
}

// beat renews the view, acts on it and tells the peers.
func (w *Worker) beat(elapsed time.Duration) {
	live := &w.forwarder.liveness
	condition, trouble := *live.condition.Load(), w.findTrouble(elapsed)
	condition.Withdrawn = condition.Withdrawn || trouble != nil
	live.trouble.Store(trouble)
	live.beatAt.Store(int64(w.now))
	live.mutex.Lock()
	view, heartbeat := live.detector.Tick(elapsed, &w.cluster.Layout, condition)
	live.mutex.Unlock()

	self, old := failover.SetOf(w.cluster.Self), w.view
	if view != *old {
		w.view = new(view)
		w.forwarder.view.Store(w.view)
	}
	gained := view.Claims &^ old.Claims
	w.counters.Events[link.EventTakeover] += uint64((gained &^ self).Len())
	// A peer that has just died may have taken our addresses in a false alarm that we slept through.
	if old.Covered && !view.Covered || old.Uses&^view.Uses != 0 {
		gained = view.Claims
	}
	if gained != 0 {
		w.announce(gained)
		live.announceAt = w.now + announceSoon
	} else if w.now >= live.announceAt && !view.Covered {
		w.announce(view.Claims)
		live.announceAt = w.now + announceAgain
	}

	for peer := range (w.cluster.Members &^ self).All() {
		// A stale heartbeat is worse than none, so none waits for ARP.
		if nextHop := w.cluster.members[peer].nextHop; nextHop != nil && nextHop.mac.Load() != 0 {
			if packet, ok := w.clone(w.forwarder.balancer.AppendMark(heartbeat.Append(w.scratch[:0]))); ok {
				w.cross(packet, peer, &interconnect.Header{Kind: interconnect.Heartbeat, Hops: 1}, 0)
			}
		}
	}
}

func (w *Worker) findTrouble(elapsed time.Duration) (trouble *string) {
	for _, other := range w.forwarder.workers[1:] {
		// As with peers, time in which this worker did not run is not held against the other.
		other.watched.stalled += min(elapsed, 2*w.cluster.Interval)
		if ticks := other.ticks.Load(); ticks != other.watched.ticks {
			other.watched.ticks, other.watched.stalled = ticks, 0
		}
		if other.watched.stalled > hungAfter {
			trouble = &workerHangs
		}
	}
	for id := range linkIsDown {
		if !w.forwarder.driver.LinkUp(port.ID(id)) {
			trouble = &linkIsDown[id]
		}
	}
	return trouble
}

func (w *Worker) keepHouse() {
	if live := &w.forwarder.liveness; w.now >= live.housekeepAt {
		live.housekeepAt = w.now + housekeepingInterval
		w.expireFragments()
		for _, l := range w.cluster.links {
			w.refreshNeighbors(l)
		}
	}
}
