package dataplane

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

const (
	// heldWeight is what a buffered packet costs beside its bytes.
	heldWeight = 160
	// maxWoken may be exceeded: the sweep finds the rest a little later.
	maxWoken = 4096
	// A sweep looks at this many queues, or sends this many packets, a heartbeat.
	sweepQueues, sweepPackets = 256, 512
)

// queue holds one session's packets while it is idle.
type queue struct {
	meter uint32

	mutex   sync.Mutex
	packets []held
	seenBy  *program // by whose rules all of them are to be buffered
	listed  bool
	// reported says that the SMF knows of the packets of reportedPeriod.
	reported       bool
	reportedPeriod uint32
}

type held struct {
	item     // without its packet
	content  []byte
	hash     keyhash.Hash
	at       time.Duration
	discards uint32
}

// queues is all of a node's.
type queues struct {
	bytes atomic.Int64
	woken chan *queue // their session has changed

	mutex  sync.Mutex
	listed []*queue // those that may have packets, in the order of the sweep
}

func (qs *queues) wake(q *queue) {
	if q == nil {
		return
	}
	select {
	case qs.woken <- q:
	default:
	}
}

func (t *Tables) wake(meter uint32) {
	if p := t.programs.get(meter); p != nil && t.queues.bytes.Load() > 0 {
		t.queues.wake(p.queue)
	}
}

func (qs *queues) list(q *queue) {
	qs.mutex.Lock()
	defer qs.mutex.Unlock()
	qs.listed, q.listed = append(qs.listed, q), true
}

func (qs *queues) next() (q *queue, left int) {
	qs.mutex.Lock()
	defer qs.mutex.Unlock()
	if len(qs.listed) > 0 {
		q, qs.listed[0], qs.listed = qs.listed[0], nil, qs.listed[1:]
	}
	return q, len(qs.listed)
}

// ReportAgain has the session's next buffered packet reported, as the last report went unanswered.
func (t *Tables) ReportAgain(id uint64) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if b, meter := t.books.find(id); b != nil {
		if p := t.programs.get(meter); p != nil && p.queue != nil {
			p.queue.mutex.Lock()
			p.queue.reported = false
			p.queue.mutex.Unlock()
		}
	}
}

// hold buffers a packet, under its queue's lock. A full buffer drops the newest.
func (w *Worker) hold(it *item, p *program, rule *session.Rule, hash keyhash.Hash) {
	q, limits, all := p.queue, &w.cluster.buffering, &w.tables.queues
	if it.endMarker {
		w.drop(it.packet, link.DropUnsupported)
		return
	}
	w.report(q, p, rule, it.wasHeld)
	weight := int64(heldWeight + it.packet.Len())
	if len(q.packets) >= limits.SessionPackets || all.bytes.Load()+weight > int64(limits.NodeBytes) {
		w.drop(it.packet, link.DropBufferFull)
		return
	}
	h, position := held{*it, bytes.Clone(it.packet.Bytes()), hash, w.now, p.discards}, len(q.packets)
	for h.wasHeld && position > 0 && !q.packets[position-1].wasHeld { // it is older than what came here directly
		position--
	}
	h.packet = port.Packet{}
	q.packets = slices.Insert(q.packets, position, h)
	if all.bytes.Add(weight); !q.listed {
		all.list(q)
	}
	w.counters.Events[link.EventBuffered]++
	w.free(it.packet)
}

// report tells the SMF of the first packet of an idle period.
func (w *Worker) report(q *queue, p *program, rule *session.Rule, toldAlready bool) {
	if rule.Notify && (!q.reported || q.reportedPeriod != p.idlePeriod) {
		q.reportedPeriod = p.idlePeriod
		q.reported = toldAlready || w.notify(link.Notice{Kind: link.DownlinkData, Owner: p.Owner, Rule: rule.ID, QFI: rule.QFI})
	}
}

// take removes the packets for which leaves reports true, in order.
func (w *Worker) take(q *queue, leaves func(*held) bool) {
	kept := q.packets[:0]
	for i := range q.packets {
		if h := &q.packets[i]; leaves(h) {
			w.tables.queues.bytes.Add(-int64(heldWeight + len(h.content)))
		} else {
			kept = append(kept, *h)
		}
	}
	clear(q.packets[len(kept):])
	if q.packets = kept; len(kept) == 0 {
		q.packets = nil
	}
}

// release sends the packets that a new program no longer buffers. They are on the
// wire before the queue is unlocked, so that no other worker's can overtake them.
func (w *Worker) release(q *queue, p *program) {
	if q.seenBy == p {
		return
	}
	if q.seenBy = p; len(q.packets) == 0 {
		return
	}
	w.take(q, func(h *held) bool {
		if h.discards != p.discards {
			w.counters.Drops[link.DropBufferDiscarded]++
			return true
		}
		if rule, _ := p.match(&h.item, h.content); rule != nil && rule.Action == session.Buffer {
			w.report(q, p, rule, false)
			return false
		}
		var ok bool
		if h.packet, ok = w.clone(h.content); ok {
			w.apply(&h.item, p, h.hash)
		}
		return true
	})
	w.flushAll()
}

// visit does what a queue is due, under its lock, and returns how many packets left it.
func (w *Worker) visit(q *queue) int {
	before := len(q.packets)
	if before == 0 {
		return 0
	}
	p := w.tables.programs.get(q.meter)
	slot, handler := w.handlerOf(q.packets[0].hash)
	if p != nil && p.queue == q {
		w.release(q, p)
	}
	switch {
	case len(q.packets) == 0:
	case p == nil || p.queue != q:
		w.counters.Drops[link.DropBufferDiscarded] += uint64(len(q.packets))
		w.take(q, func(*held) bool { return true })
	case handler != w.cluster.Self && handler != failover.Nobody:
		w.take(q, func(h *held) bool {
			header := interconnect.Header{
				Kind:     interconnect.HeldDownlink + h.direction,
				Hops:     interconnect.MaxHops,
				Slot:     uint8(slot),
				Instance: h.instance,
			}
			if packet, ok := w.clone(h.content); ok {
				w.cross(packet, handler, &header, h.hash.Lo)
			}
			return true
		})
	case w.now-q.packets[0].at > w.cluster.buffering.Timeout:
		// Paging has failed. The next packet starts afresh, with a report of its own.
		w.counters.Drops[link.DropBufferDiscarded] += uint64(len(q.packets))
		w.take(q, func(*held) bool { return true })
		q.reported = false
	}
	return before - len(q.packets)
}

// sweepQueues goes round all queues, a few at a time, for what no change of their
// session announces: a timeout, or another node taking over.
func (w *Worker) sweepQueues() {
	all := &w.tables.queues
	for queues, packets := sweepQueues, sweepPackets; queues > 0 && packets > 0; queues-- {
		q, left := all.next()
		if q == nil {
			return
		}
		queues = min(queues, left+1)
		q.mutex.Lock()
		packets -= w.visit(q)
		if q.listed = false; len(q.packets) > 0 {
			all.list(q)
		}
		q.mutex.Unlock()
	}
}
