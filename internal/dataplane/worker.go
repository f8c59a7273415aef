package dataplane

import (
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/internal/dataplane/capture"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/neighbor"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/tables"
)

const (
	// spinFor is how long a worker keeps polling after its last packet before it sleeps.
	// It is short because workers may share their cores.
	spinFor = 20 * time.Microsecond

	// If a worker has not run for staleAfter, the cluster may have changed sessions without this node. The worker
	// then forwards nothing for wakeUpDelay, which gives the peers' heartbeats time to say so.
	staleAfter, wakeUpDelay = 1500 * time.Millisecond, 100 * time.Millisecond
)

// Worker is one forwarding thread. It owns one of the driver's queues, and runs each burst from it to completion.
// Other goroutines use only its atomic fields and published; the first worker also uses watchdog.
type Worker struct {
	forwarder *Forwarder
	index     int
	queue     port.Queue
	netifs    []*netif // by port.ID
	tables    *tables.Tables
	// sharedMeters says that there are other workers, so the sessions' policers and counters need atomic instructions.
	sharedMeters bool
	// forceSlowPath turns the fast path off, so that tests can compare the two paths.
	forceSlowPath bool

	// These are read once, at the start of each poll.
	now      time.Duration // since the forwarder's epoch
	cluster  *cluster
	view     *failover.View      // which nodes take traffic, and which node handles which sessions
	services *balancer.Directory // the load-balanced services; nil if there are none

	received     [port.MaxBurst]port.Packet
	burst        burst
	serviceBurst serviceBurst
	prefetch     prefetchScratch
	tx           [port.MaxLinks]txBuffer
	toFree       [1]port.Packet // the argument of queue.Free; a local array would escape to the heap
	// reinjected holds packets that enter the pipeline once the burst that caused them is done:
	// ICMP errors for UEs, and GTP-U packets that the cluster has sent to itself.
	reinjected []packetState
	// unmatched holds up to a burst of packets from back ends that matched no connection, for retryUnmatched.
	unmatched []packetState
	// announcementsPending says that the interconnect's txBuffer has announcements
	// of new connections, which must leave before those connections' packets.
	announcementsPending bool

	ipID       uint32         // the last IP Identification that was used
	pingSender neighbor.Entry // the next hop of the ping reply that is being sent
	scratch    [128]byte      // for building the messages that this node originates

	// These limit the rates of messages that outsiders can provoke.
	icmpErrorLimits [2]tables.TokenBucket // by inet.ICMPError
	gtpuErrorLimit  tables.TokenBucket
	signallingLimit tables.TokenBucket // for GTP-U messages that are copied to all nodes

	heard        failover.NodeSet // the nodes from which any frame has come since the last tick
	lastPacketAt time.Duration    // when a UE's packet last came
	resumeAt     time.Duration    // the end of the current wakeUpDelay
	lastTick     time.Duration    // when tick, the work of each heartbeat interval, last ran
	ticks        atomic.Uint64    // counts heartbeat intervals, to show that the worker runs
	polls        atomic.Uint64    // counts the starts and ends of polls, so it is odd during a poll
	// watchdog is the first worker's record of this worker's ticks, by which it notices that this worker hangs.
	watchdog struct {
		ticks   uint64
		stalled time.Duration
	}

	counters     link.Counters
	published    publishedCounters
	captureQueue capture.Queue // stands in for queue during a poll, while captures are running
}

func newWorker(f *Forwarder, index int, sharedMeters bool) *Worker {
	w := &Worker{
		forwarder: f, index: index, sharedMeters: sharedMeters, netifs: f.netifs, tables: f.tables,
		reinjected: make([]packetState, 0, burstSize), ipID: rand.Uint32(),
	}
	for _, nif := range f.netifs {
		w.tx[nif.id].init(nif)
	}
	return w
}

// run polls until stop is set. While idle, it sleeps until a frame arrives or the next tick is due.
func (w *Worker) run(stop *atomic.Bool) {
	for !stop.Load() {
		frames := w.Poll()
		if frames == 0 && w.now-w.lastPacketAt > spinFor {
			w.queue.Wait(w.lastTick + w.cluster.Interval - w.now)
		}
	}
	w.publishCounters()
}

// Poll forwards one burst from each link, does the periodic work that is due, and returns the number of frames received.
func (w *Worker) Poll() (frames int) {
	w.polls.Add(1)
	w.now, w.cluster, w.view = time.Since(w.forwarder.epoch), w.forwarder.cluster.Load(), w.forwarder.view.Load()
	w.services = w.forwarder.balancer.Directory()
	if w.now-w.lastTick > staleAfter+2*w.cluster.Interval {
		w.resumeAt = w.now + wakeUpDelay
	}
	if captures := w.forwarder.captures.Running(); captures != nil {
		w.captureQueue.Attach(w.queue, w.index, &w.cluster.captureNetwork, captures)
		w.queue = &w.captureQueue
	}
	for _, nif := range w.netifs {
		if count := w.receive(nif); count > 0 {
			frames += count
			w.processBurst()
			w.processReinjected()
		}
	}
	if len(w.unmatched) > 0 {
		frames += w.retryUnmatched()
	}
	if w.index == 0 {
		w.serveControlPlane()
	}
	if w.now-w.lastTick >= w.cluster.Interval {
		w.tick()
	}
	w.processReinjected()
	w.flushAll()
	if w.captureQueue.Attached() {
		w.queue = w.captureQueue.Detach()
	}
	w.polls.Add(1)
	return frames
}

// receive parses the frames that are waiting on a link, up to a burst, and returns their number.
func (w *Worker) receive(nif *netif) (frames int) {
	for more := true; more && frames < burstSize; {
		count := w.queue.Receive(nif.id, w.received[:])
		if count == 0 {
			break
		}
		w.parseFrames(nif, w.received[:count])
		frames, more = frames+count, count == len(w.received)
	}
	w.counters.Received[nif.id] += uint64(frames)
	return frames
}

// drop frees a packet, and counts the reason.
func (w *Worker) drop(packet port.Packet, reason link.Drop) {
	w.counters.Drops[reason]++
	w.captureQueue.MarkDropped(packet, reason)
	w.free(packet)
}

// free gives a packet's buffer back to the driver.
func (w *Worker) free(packet port.Packet) {
	w.toFree[0] = packet
	w.queue.Free(w.toFree[:])
}

// allocate returns an empty packet. It counts a failure as the drop of the packet that was to be made.
func (w *Worker) allocate() (port.Packet, bool) {
	packet, ok := w.queue.Allocate()
	if !ok {
		w.counters.Drops[link.DropNoBuffer]++
	}
	return packet, ok
}

// allocateCopy is allocate for a packet with the given content.
func (w *Worker) allocateCopy(content []byte) (port.Packet, bool) {
	packet, ok := w.allocate()
	if ok {
		packet.Resize(copy(packet.Room(), content))
	}
	return packet, ok
}
