package dataplane

import (
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/base/prefetch"
	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// burstSize is the most packets that go through the stages together. Each stage
// waits once for its last cache miss, so larger bursts cost less a packet.
const burstSize = 256

const _ = uint(balancer.BurstSize - burstSize) // it must take a whole one

// spinFor is how long a worker keeps polling after its last packet. It is short
// because workers may share their cores.
const spinFor = 20 * time.Microsecond

// After a pause of staleAfter, writes may have gone on without this node. It then
// forwards nothing until its peers' heartbeats have had time to say so.
const staleAfter, wakeUpDelay = 1500 * time.Millisecond, 100 * time.Millisecond

// Worker forwards the packets of one queue.
type Worker struct {
	forwarder *Forwarder
	index     int
	queue     port.Queue
	netifs    []*netif
	tables    *Tables
	// sharedMeters says that other workers may touch the same meters.
	sharedMeters bool
	// forceSlowPath sends every packet the general way, for tests to compare.
	forceSlowPath bool

	// These hold for one poll.
	now      time.Duration // since the plane's epoch
	cluster  *cluster
	view     *failover.View
	services *balancer.Directory // nil if there are none

	received [port.MaxBurst]port.Packet
	burst    burst
	balanced balanced
	expected expected
	exits    [port.MaxLinks]exit
	freed    [1]port.Packet // a slice of a local would escape to the heap
	// again holds packets that take the pipeline once the burst that caused them is
	// done: ICMP errors for subscribers, and tunnel packets for the cluster itself.
	again []item
	// doubtful holds up to a burst of packets from back ends, until the interconnect has been read.
	doubtful []item

	// announced says that the interconnect has announcements, which must leave before their packets.
	announced bool

	ipID            uint32
	replyTo         neighbour // the sender of the ping being answered
	scratch         [128]byte // for messages that start here
	icmpErrorLimits [2]bucket // by kind
	gtpuErrorLimit  bucket
	signallingLimit bucket
	heard           failover.NodeSet
	busyAt          time.Duration // when a subscriber's packet last came
	wakingUntil     time.Duration
	lastTick        time.Duration
	ticks           atomic.Uint64
	polls           atomic.Uint64 // odd during one
	// watched is the first worker's record of this one's ticks.
	watched struct {
		ticks   uint64
		stalled time.Duration
	}

	counters  link.Counters
	published published
	tapped    tappedQueue // stands in for queue during a poll, if there are taps
}

// burst holds the subscribers' packets between the stages, one column for each
// stage's result.
type burst struct {
	count   uint
	items   [burstSize]item
	keys    [burstSize]keyhash.Key
	hashes  [burstSize]keyhash.Hash
	slots   [burstSize]gpt.Value
	theirs  [burstSize]uint8 // the items for other nodes
	order   [burstSize]uint8 // the items that are ours; hashes and what follows are in this order
	entries [burstSize]session.Entry
	found   [burstSize]bool
	meters  [burstSize]unsafe.Pointer
}

// push admits the next item, which the caller fills or has filled.
func (b *burst) push(key keyhash.Key) *item {
	i := b.count % burstSize
	b.keys[i] = key
	b.count++
	return &b.items[i]
}

// item is a packet as it reached the cluster, from its IP header on.
type item struct {
	packet port.Packet
	arrival
	// The subscriber's packet within an uplink one.
	innerStart, innerEnd uint16
	teid                 uint32
	// ip is valid only after parseIP.
	ip inet.IP
}

// inner returns the subscriber's packet, within the item's bytes or a copy of them.
func (it *item) inner(content []byte) []byte {
	if it.direction == interconnect.Uplink {
		return content[it.innerStart:it.innerEnd]
	}
	return content
}

// arrival is how a packet came. Any in a tunnel counts as uplink here.
type arrival struct {
	direction interconnect.Kind
	hops      uint8
	qfi       uint8 // of its container, or 0
	endMarker bool
	wasHeld   bool // by another node, which has told the SMF
	doubted   bool // it need not wait among the doubtful, or has
	instance  uint16
}

func (a *arrival) crossing(slot uint8) *interconnect.Header {
	return &interconnect.Header{Kind: a.direction, Hops: a.hops + 1, Slot: slot, Instance: a.instance}
}

func newWorker(p *Forwarder, index int, hasCompany bool) *Worker {
	w := &Worker{
		forwarder: p, index: index, sharedMeters: hasCompany, netifs: p.netifs, tables: p.tables,
		again: make([]item, 0, burstSize), ipID: rand.Uint32(),
	}
	for _, l := range p.netifs {
		w.exits[l.id].open(l)
	}
	return w
}

func (w *Worker) run(stop *atomic.Bool) {
	for !stop.Load() {
		if w.Poll() == 0 && w.now-w.busyAt > spinFor {
			w.queue.Wait(w.lastTick + w.cluster.Interval - w.now)
		}
	}
	w.publishCounters()
}

// Poll takes one burst from each link, and returns the number of frames.
func (w *Worker) Poll() (frames int) {
	w.polls.Add(1)
	w.now, w.cluster, w.view = time.Since(w.forwarder.epoch), w.forwarder.cluster.Load(), w.forwarder.view.Load()
	w.services = w.forwarder.balancer.Directory()
	if w.now-w.lastTick > staleAfter+2*w.cluster.Interval {
		w.wakingUntil = w.now + wakeUpDelay
	}
	if taps := w.forwarder.taps.Load(); taps != nil {
		w.attach(*taps)
	}
	for _, l := range w.netifs {
		if count := w.receive(l); count > 0 {
			frames += count
			w.process()
			w.processAgain()
		}
	}
	if len(w.doubtful) > 0 {
		frames += w.settleDoubts()
	}
	if w.index == 0 {
		w.doChores()
	}
	if w.now-w.lastTick >= w.cluster.Interval {
		w.tick()
	}
	w.processAgain()
	w.flushAll()
	if w.tapped.taps != nil {
		w.detach()
	}
	w.polls.Add(1)
	return frames
}

// receive admits what is waiting on a link, up to a burst.
func (w *Worker) receive(l *netif) (frames int) {
	for more := true; more && frames < burstSize; {
		count := w.queue.Receive(l.id, w.received[:])
		if count == 0 {
			break
		}
		w.admit(l, w.received[:count])
		frames, more = frames+count, count == len(w.received)
	}
	w.counters.Received[l.id] += uint64(frames)
	return frames
}

func (w *Worker) processAgain() {
	for len(w.again) > 0 {
		count := min(len(w.again), burstSize)
		for i := range count {
			it := &w.burst.items[w.burst.count]
			*it = w.again[i]
			if it.parseIP(); it.direction == interconnect.Uplink {
				w.parseTunnel(it)
			} else {
				w.admitDownlink(it)
			}
		}
		w.again = slices.Delete(w.again, 0, count)
		w.process()
	}
}

// process runs the admitted packets through the tables.
func (w *Worker) process() {
	b := &w.burst
	count := int(b.count)
	b.count = 0
	if count == 0 {
		return
	}
	w.busyAt = w.now
	if !w.view.Current || w.now < w.wakingUntil {
		for i := range count {
			w.drop(b.items[i].packet, link.DropNotCurrent)
		}
		return
	}
	w.exits[port.Access].refresh(w.forceSlowPath)
	w.exits[port.Core].refresh(w.forceSlowPath)
	w.tables.hasher.SumBatch(b.keys[:count], b.hashes[:])
	count = w.steer(count)

	w.tables.fib.LookupBatch(b.hashes[:count], b.entries[:], b.found[:])
	w.handle(count)
}

// handle carries out the entries of this node's packets.
func (w *Worker) handle(count int) {
	b, meters := &w.burst, (*[2][MaxSessions]meter)(w.tables.ledger.meters.Items)
	entries := b.entries[:count]
	for i := range entries {
		index := entries[i].Meter % MaxSessions
		if entries[i].Action == session.PassOn {
			index = 0 // it is counted elsewhere, so it need not cost a miss here
		}
		b.meters[i] = unsafe.Pointer(&meters[entries[i].Direction&1][index])
	}
	expectedUntil := 0
	for i := range entries {
		prefetch.Ahead(b.meters[:count], i)
		it, entry, m := &b.items[b.order[i]], &entries[i], (*meter)(b.meters[i])
		switch {
		case !b.found[i]:
			w.reject(it, b.hashes[i])
		case entry.Action == session.ToAccess && w.plainDownlink(it, entry, m, 0):
		case entry.Action == session.ToCore && w.plainUplink(it, entry, m, 0):
		default:
			if i >= expectedUntil && it.needsProgram(entry) {
				expectedUntil = w.expectPrograms(i, count)
			}
			if w.services == nil || !w.putOff(it, i) {
				w.carryOut(it, entry, b.hashes[i])
			}
		}
	}
	if len(w.balanced.packets) > 0 {
		w.handlePutOff()
	}
}

// steer sends away the packets of other nodes, and returns how many are left.
// A packet that has crossed already stays, whatever this node's GPT says: that
// is why packets cannot loop.
func (w *Worker) steer(count int) (ours int) {
	b := &w.burst
	if b.items[0].hops > 0 { // a burst comes from one link
		copy(b.order[:count], inOrder[:])
		return count
	}
	w.tables.gpt.LookupBatch(b.hashes[:count], b.slots[:])
	if ours = b.sort(count, &w.view.Steer, w.cluster.Self); ours == count {
		return ours
	}
	for _, i := range b.theirs[:count-ours] {
		it, slot := &b.items[i], uint8(b.slots[i])
		w.cross(it.packet, w.view.Steer[slot], it.crossing(slot), b.hashes[i].Lo)
	}
	for position, i := range b.order[:ours] {
		b.hashes[position] = b.hashes[i]
	}
	return ours
}

// sort parts the items into order and theirs. It writes each to both, since a
// branch would be mispredicted for every other packet.
func (b *burst) sort(count int, steer *[failover.MaxSlots]failover.Node, self failover.Node) (ours int) {
	for i, slot := range b.slots[:count] {
		b.order[uint8(ours)], b.theirs[uint8(i-ours)] = uint8(i), uint8(i)
		handler := steer[uint8(slot)]
		if slot == gpt.Absent {
			handler = self
		}
		if handler == self {
			ours++
		}
	}
	return ours
}

// handlerOf returns a key's slot and its node. A key that the GPT's filter stops goes no further than this one.
func (w *Worker) handlerOf(hash keyhash.Hash) (slot gpt.Value, handler failover.Node) {
	if slot = w.tables.gpt.Lookup(hash); slot == gpt.Absent {
		return slot, w.cluster.Self
	}
	return slot, w.view.Steer[uint8(slot)]
}

var inOrder = func() (order [burstSize]uint8) {
	for i := range order {
		order[i] = uint8(i)
	}
	return order
}()

func (w *Worker) drop(packet port.Packet, reason link.Drop) {
	w.counters.Drops[reason]++
	w.tapped.blame(packet, reason)
	w.free(packet)
}
