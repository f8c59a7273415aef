package dataplane

import (
	"math/bits"
	"slices"
	"sync/atomic"

	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// program is one version of an SMF's session, with the state that its rules need
// beyond the meter. A new version takes that state over.
type program struct {
	session.Program
	link.Owner
	meter                uint32
	idlePeriod, discards uint32

	buckets  [][2]bucket // by policer and way
	accounts []*account  // nil for those that only the meter counts for
	queue    *queue      // nil unless it buffers, or has packets left from that
}

// programs is an array by meter, of which only the used parts exist.
type programs [MaxSessions / programsPerPart]atomic.Pointer[[programsPerPart]atomic.Pointer[program]]

const programsPerPart = 4096

func (ps *programs) get(meter uint32) *program {
	if part := ps[meter/programsPerPart].Load(); part != nil {
		return part[meter%programsPerPart].Load()
	}
	return nil
}

func (ps *programs) set(meter uint32, p *program) {
	part := &ps[meter/programsPerPart]
	if part.Load() == nil {
		part.Store(new([programsPerPart]atomic.Pointer[program]))
	}
	part.Load()[meter%programsPerPart].Store(p)
}

// setProgram publishes what the compiler holds. It reports whether packets are
// buffered, which later ones must not overtake.
func (t *Tables) setProgram(id uint64, meter uint32, control *session.PFCPState) (draining bool) {
	p := &program{
		Program: t.compiler.Program(), Owner: link.Owner{ID: id, SEID: control.Seid, Association: control.Association},
		meter: meter, idlePeriod: control.IdlePeriod, discards: control.Discards,
	}
	if old := t.programs.get(meter); old != nil {
		p.buckets, p.accounts, p.queue = old.buckets, slices.Clone(old.accounts), old.queue
		t.tunnels.remove(old)
	}
	if len(p.buckets) < p.Buckets {
		p.buckets = make([][2]bucket, p.Buckets)
	}
	unmetered := p.Unmetered()
	p.accounts = append(p.accounts, make([]*account, max(0, bits.Len32(unmetered)-len(p.accounts)))...)
	for i := range session.EachAccount(unmetered) {
		if p.accounts[i] == nil {
			p.accounts[i] = &account{}
		}
	}
	if p.queue == nil && p.Buffers() {
		p.queue = &queue{meter: meter}
	}
	for family, lengths := range p.RouteLengths {
		if lengths != 0 {
			t.routeLengths[family].Or(lengths)
		}
	}
	t.tunnels.add(p)
	t.programs.set(meter, p)
	t.wake(meter)
	return !t.finishDraining(meter)
}

// finishDraining reports whether the current program has seen every buffered
// packet. A session that buffers no more is then rid of its queue.
func (t *Tables) finishDraining(meter uint32) bool {
	p := t.programs.get(meter)
	if p.queue == nil {
		return true
	}
	p.queue.mutex.Lock()
	defer p.queue.mutex.Unlock()
	if len(p.queue.packets) == 0 && !p.Buffers() {
		without := *p
		without.queue = nil
		t.programs.set(meter, &without)
	}
	return len(p.queue.packets) == 0 || p.queue.seenBy == p
}

func (t *Tables) removeProgram(meter uint32) {
	if p := t.programs.get(meter); p != nil {
		t.tunnels.remove(p)
		t.programs.set(meter, nil)
		t.queues.wake(p.queue)
	}
}

// classify takes a packet through its session's program.
func (w *Worker) classify(it *item, meter uint32, hash keyhash.Hash) {
	p := w.tables.programs.get(meter)
	for p != nil && p.queue != nil {
		// Under the queue's lock, the program that holds is the one that is current now.
		q := p.queue
		q.mutex.Lock()
		if p = w.tables.programs.get(meter); p != nil && p.queue == q {
			w.release(q, p)
			w.apply(it, p, hash)
			q.mutex.Unlock()
			return
		}
		q.mutex.Unlock()
	}
	if p == nil {
		w.drop(it.packet, link.DropUnknownSession)
		return
	}
	w.apply(it, p, hash)
}

func (p *program) match(it *item, content []byte) (rule *session.Rule, foreign bool) {
	packet := session.Packet{
		Tunnelled: it.direction == interconnect.Uplink,
		TEID:      it.teid,
		QFI:       it.qfi,
		Instance:  it.instance,
		Bytes:     it.inner(content),
	}
	var ip inet.IP
	if ip.Parse(packet.Bytes) {
		packet.IP = &ip
	}
	return p.Match(&packet)
}

func (w *Worker) apply(it *item, p *program, hash keyhash.Hash) {
	rule, foreign := p.match(it, it.packet.Bytes())
	switch {
	case foreign:
		w.drop(it.packet, link.DropSpoofed)
		return
	case rule == nil:
		w.drop(it.packet, link.DropNoRule)
		return
	}
	switch v := (verdict{&rule.Entry, w.tables.ledger.meter(rule.Direction, p.meter), p, rule}); rule.Action {
	case session.ToAccess:
		w.downlink(it, v)
	case session.ToCore:
		it.instance = rule.Instance
		w.uplink(it, v)
	case session.Relay:
		w.relay(it, v)
	case session.Buffer:
		w.hold(it, p, rule, hash)
	case session.GateClosed:
		w.drop(it.packet, link.DropGateClosed)
	case session.OverQuota:
		w.drop(it.packet, link.DropOverQuota)
	default:
		w.drop(it.packet, link.DropByRule)
	}
}
