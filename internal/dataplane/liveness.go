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

// This file is the forwarder's part in failover. The first worker sends the node's heartbeats, so they stop when
// forwarding does. From the peers' heartbeats it renews the view, which says which node handles each slot (a group of
// sessions that fail over together), and which failed nodes' addresses this node takes over. Package failover makes
// those decisions.

const (
	// hungAfter is how long a worker may go without a tick (its periodic work) before its node withdraws, that is,
	// stops taking traffic.
	hungAfter = 100 * time.Millisecond
	// housekeepingInterval is how often fragments and neighbors are timed out.
	housekeepingInterval = 50 * time.Millisecond
	// Addresses that were taken over are advertised again soon, in case the first frame was lost, and then periodically.
	advertiseRetry, advertiseInterval = 20 * time.Millisecond, time.Second
)

// liveness is a node's state for detecting failures: its own and its peers'.
type liveness struct {
	condition   atomic.Pointer[failover.Condition] // as the control plane last set it
	trouble     atomic.Pointer[string]             // what the first worker last found wrong with this node, or nil
	heartbeatAt atomic.Int64                       // when the last heartbeat was sent, by the forwarder's clock

	mutex    sync.Mutex // guards detector, since any worker may receive a heartbeat
	detector failover.Detector

	// Only the first worker uses these, which say when two tasks are next due.
	advertiseAt, housekeepingAt time.Duration
}

// The troubles for which a node withdraws. They are variables so that a worker can publish one without allocating.
var (
	workerHangs = "a worker hangs"
	linkIsDown  = [...]string{port.Access: "its access link is down", port.Core: "its core link is down"}
)

// Health tells the control plane which nodes take traffic, and what is wrong with this node, if anything.
func (f *Forwarder) Health() link.Health {
	trouble := f.trouble()
	return link.Health{View: *f.view.Load(), Trouble: trouble, Hangs: trouble == workerHangs}
}

// trouble says what the forwarder finds wrong with its own node. It is empty if nothing is.
func (f *Forwarder) trouble() string {
	// The first worker watches the others, and only this check watches the first.
	heartbeatAt := time.Duration(f.liveness.heartbeatAt.Load())
	if heartbeatAt > 0 && f.now()-heartbeatAt > 10*hungAfter+f.cluster.Load().Interval {
		return workerHangs
	}
	if trouble := f.liveness.trouble.Load(); trouble != nil {
		return *trouble
	}
	return ""
}

// receiveHeartbeat consumes a peer's heartbeat. After the heartbeat comes the
// peer's count of the connections to services that it has announced, by which the load balancer notices lost
// announcements.
func (w *Worker) receiveHeartbeat(from failover.Node, packet port.Packet) {
	heartbeat, ok := failover.ParseHeartbeat(packet.Bytes())
	if !ok {
		w.drop(packet, link.DropMalformed)
		return
	}
	w.forwarder.balancer.ReceiveMark(from, packet.Bytes()[failover.HeartbeatSize:], w.now)
	w.free(packet)
	live := &w.forwarder.liveness
	live.mutex.Lock()
	live.detector.Receive(from, heartbeat)
	live.mutex.Unlock()
}

// tick is a worker's periodic work, once in each heartbeat interval.
func (w *Worker) tick() {
	elapsed := w.now - w.lastTick
	w.lastTick = w.now
	w.ticks.Add(1)
	live := &w.forwarder.liveness
	live.mutex.Lock()
	live.detector.Heard(w.heard) // any frame from a peer is a sign of life
	live.mutex.Unlock()
	w.heard = 0
	if w.index == 0 {
		heartbeat := w.renewView(elapsed)
		w.sendHeartbeat(heartbeat)
		w.doHousekeeping()
		// The sweep finds what no change of a session announces: a timeout, or another node taking over.
		w.tables.Buffers.Sweep(maxBuffersPerSweep, maxPacketsPerSweep, w.reviewBuffer)
	}
	w.publishCounters()
}

// renewView runs the failure detector, publishes and acts on its view, and returns the heartbeat to send.
func (w *Worker) renewView(elapsed time.Duration) failover.Heartbeat {
	live := &w.forwarder.liveness
	condition, trouble := *live.condition.Load(), w.findTrouble(elapsed)
	condition.Withdrawn = condition.Withdrawn || trouble != nil
	live.trouble.Store(trouble)
	live.heartbeatAt.Store(int64(w.now))
	live.mutex.Lock()
	view, heartbeat := live.detector.Tick(elapsed, &w.cluster.Layout, condition)
	live.mutex.Unlock()

	old := w.view
	if view != *old {
		w.view = new(view)
		w.forwarder.view.Store(w.view)
	}
	w.claimAddresses(old)
	return heartbeat
}

// claimAddresses draws traffic to this node, by gratuitous ARP and Neighbor Advertisements, for the addresses that it
// answers for: its own, and those of the failed nodes in View.Claims. It advertises at once if the node has gained
// addresses since the old view, and otherwise from time to time.
func (w *Worker) claimAddresses(old *failover.View) {
	live, view := &w.forwarder.liveness, w.view
	gained := view.Claims &^ old.Claims
	w.counters.Events[link.EventTakeover] += uint64((gained &^ failover.SetOf(w.cluster.Self)).Len())
	// The routers may point to a peer that has stopped answering for this node's addresses. They may also point to
	// a peer that has just died, if it took the addresses in a false alarm while this node was paused.
	if old.Covered && !view.Covered || old.Uses&^view.Uses != 0 {
		gained = view.Claims
	}
	if gained != 0 {
		w.advertiseAddresses(gained)
		live.advertiseAt = w.now + advertiseRetry
	} else if w.now >= live.advertiseAt && !view.Covered {
		w.advertiseAddresses(view.Claims)
		live.advertiseAt = w.now + advertiseInterval
	}
}

// sendHeartbeat sends a heartbeat to each peer. A stale heartbeat is worse than none, so none waits for ARP.
func (w *Worker) sendHeartbeat(heartbeat failover.Heartbeat) {
	for peer := range (w.cluster.Members &^ failover.SetOf(w.cluster.Self)).All() {
		if nextHop := w.cluster.members[peer].nextHop; nextHop == nil || nextHop.MAC() == 0 {
			continue
		}
		if packet, ok := w.allocateCopy(w.forwarder.balancer.AppendMark(heartbeat.Append(w.scratch[:0]))); ok {
			w.sendToNode(packet, peer, &interconnect.Header{Kind: interconnect.Heartbeat, Hops: 1}, 0)
		}
	}
}

// findTrouble checks the other workers and the access and core links. It returns nil if all are well.
func (w *Worker) findTrouble(elapsed time.Duration) (trouble *string) {
	for _, other := range w.forwarder.workers[1:] {
		// As with peers, time in which this worker did not run is not held against the other.
		other.watchdog.stalled += min(elapsed, 2*w.cluster.Interval)
		if ticks := other.ticks.Load(); ticks != other.watchdog.ticks {
			other.watchdog.ticks, other.watchdog.stalled = ticks, 0
		}
		if other.watchdog.stalled > hungAfter {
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

// doHousekeeping times out fragments and neighbors, if that is due.
func (w *Worker) doHousekeeping() {
	if live := &w.forwarder.liveness; w.now >= live.housekeepingAt {
		live.housekeepingAt = w.now + housekeepingInterval
		w.expireFragments()
		for _, nif := range w.cluster.netifs {
			w.refreshNeighbors(nif)
		}
	}
}
