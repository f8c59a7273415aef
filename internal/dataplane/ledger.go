package dataplane

import (
	"sync/atomic"

	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/session"
)

// Workers only ever add to counters. The control plane remembers what it has seen
// of each, and collects the difference, so neither waits for the other.

// policed is added to a way for the meter that counts what its policer dropped.
const policed = 2

const (
	// halfFull has the top bits of a count's two parts.
	halfFull = 1<<63 | onePacket>>1
	// maxAlarms is the most that one Collect returns.
	maxAlarms = 4096
	// reached stands for the moment of an alarm whose activity has been reached.
	reached = -1
)

// ledger has the meters, and under the tables' mutex what has been collected from them.
type ledger struct {
	meters  *hugemem.Array[[MaxSessions]meter] // by way, and then by policed way
	watches *hugemem.Array[watch]

	collected map[uint64][]uint64 // counters as in session.Totals, by session
	nextAlarm int64
	scratch   session.Totals
}

// watch is what the usage of an SMF's session needs beyond its book. Those of
// other sessions are never touched, and so take no memory.
type watch struct {
	seenPoliced [2]uint64
	metered     [2]session.Counting
	alarm       session.Alarm
	// activity is the session's, of what is durable or collected here.
	activity    uint64
	hasAccounts bool
}

var noAlarm = session.Alarm{Activity: session.Never, At: session.Never}

// kept says that checkpoints cover the session. Others are collected only when
// asked for, and before a count could wrap.
func (b *book) kept() bool { return b.controlled || b.leaving }

// account counts for the rules that cannot use their session's meter.
type account struct {
	counters [session.CountersPerAccount]atomic.Uint64
	// earlier is the bytes that were counted before or elsewhere, by way.
	earlier [2]atomic.Uint64
	seen    [session.CountersPerAccount]uint64
}

func newLedger() *ledger {
	return &ledger{
		meters: hugemem.New[[MaxSessions]meter](2 * policed), watches: hugemem.New[watch](MaxSessions),
		collected: map[uint64][]uint64{}, nextAlarm: session.Never,
	}
}

func (l *ledger) meter(way session.Direction, index uint32) *meter {
	return &l.meters.Items[way][index]
}

// reset also commits the meters' pages, so that no worker has to wait for that.
func (l *ledger) reset(b *book, index uint32) {
	ways := session.Direction(policed)
	if b.controlled {
		ways, l.watches.Items[index] = 2*policed, watch{}
	}
	for way := range ways {
		*l.meter(way, index) = meter{}
	}
}

// fresh returns what a meter has counted beyond seen.
func (l *ledger) fresh(way session.Direction, index uint32, seen uint64) uint64 {
	return atomic.LoadUint64(&l.meter(way, index).count) - seen
}

func (p *program) count(accounts uint32, way session.Direction, size int) {
	for i := range session.EachAccount(accounts) {
		p.accounts[i].counters[2*way].Add(1)
		p.accounts[i].counters[2*way+1].Add(uint64(size))
	}
}

// overQuota lets the packet through that uses a quota up, so that its end is seen and reported.
func (p *program) overQuota(rule *session.Rule) bool {
	for _, quota := range p.Quotas {
		if rule.Passed>>quota.Account&1 == 0 {
			continue
		}
		if a := p.accounts[quota.Account]; quota.Limits.Room(a.bytes(session.Downlink), a.bytes(session.Uplink)) == 0 {
			return true
		}
	}
	return false
}

func (a *account) bytes(way session.Direction) uint64 {
	return a.earlier[way].Load() + a.counters[2*way+1].Load()
}

// renewWatch follows a new version of an SMF's session, whose program the compiler holds.
func (t *Tables) renewWatch(who link.Session, index uint32, s *session.Session) {
	w := &t.ledger.watches.Items[index]
	for way, counting := range t.compiler.Metered() {
		if counting.Passed != 0 && counting != w.metered[way] {
			t.collect(index)
			w.metered[way] = counting
		}
	}
	totals := &t.ledger.scratch
	clear(totals[:])
	copy(totals[:], who.Totals)
	w.hasAccounts = len(t.programs.get(index).accounts) > 0
	t.learn(index, totals)
	t.ledger.setAlarm(w, s.Alarm(totals))
}

func (l *ledger) setAlarm(w *watch, alarm session.Alarm) {
	if w.activity >= alarm.Activity {
		alarm.At = reached
	}
	w.alarm, l.nextAlarm = alarm, min(l.nextAlarm, alarm.At)
}

// learn takes durable totals, which may hold what other nodes counted.
func (t *Tables) learn(index uint32, totals *session.Totals) {
	w := &t.ledger.watches.Items[index]
	if w.activity = max(w.activity, totals.Activity()); !w.hasAccounts {
		return
	}
	for i, a := range t.programs.get(index).accounts {
		for way := 0; a != nil && way < 2; way++ {
			durable := totals.Account(uint32(i))[2*way+1]
			a.earlier[way].Store(max(a.earlier[way].Load(), durable-min(durable, a.seen[2*way+1])))
		}
	}
}

// uncollected returns how many bytes of activity there are, and whether a count is about to wrap.
func (t *Tables) uncollected(index uint32) (bytes uint64, urgent bool) {
	b, w := &t.books.Items[index], &t.ledger.watches.Items[index]
	read := func(first session.Direction, seen *[2]uint64) {
		for way := range session.Direction(2) {
			fresh := t.ledger.fresh(first+way, index, seen[way])
			bytes, urgent = bytes+fresh%onePacket, urgent || fresh&halfFull != 0
		}
	}
	if read(0, &b.seen); !b.controlled {
		return bytes, urgent
	}
	if read(policed, &w.seenPoliced); w.hasAccounts {
		for _, a := range t.programs.get(index).accounts[:session.PolicedAccount+1] {
			bytes += a.counters[session.DownBytes].Load() - a.seen[session.DownBytes]
			bytes += a.counters[session.UpBytes].Load() - a.seen[session.UpBytes]
		}
	}
	return bytes, urgent
}

func (t *Tables) collect(index uint32) {
	b, w := &t.books.Items[index], &t.ledger.watches.Items[index]
	var counters []uint64
	add := func(account, counter int, amount uint64) {
		if counters == nil {
			counters = t.ledger.collected[b.id]
		}
		counters = append(counters, make([]uint64, max(0, (account+1)*session.CountersPerAccount-len(counters)))...)
		counters[account*session.CountersPerAccount+counter] += amount
		if b.controlled && account <= session.PolicedAccount && counter%2 == 1 {
			w.activity += amount
		}
	}
	take := func(way session.Direction, seen *uint64, accounts uint32) {
		if fresh := t.ledger.fresh(way, index, *seen); fresh != 0 {
			*seen += fresh
			for account := range session.EachAccount(accounts) {
				add(account, 2*int(way%policed), fresh/onePacket)
				add(account, 2*int(way%policed)+1, fresh%onePacket)
			}
		}
	}
	for way := range session.Direction(2) {
		if b.controlled {
			take(way, &b.seen[way], w.metered[way].Passed)
			take(policed+way, &w.seenPoliced[way], w.metered[way].Policed)
		} else {
			take(way, &b.seen[way], 1<<session.PassedAccount)
		}
	}
	if b.controlled && w.hasAccounts {
		for i, a := range t.programs.get(index).accounts {
			for counter := 0; a != nil && counter < len(a.seen); counter++ {
				if count := a.counters[counter].Load(); count != a.seen[counter] {
					add(i, counter, count-a.seen[counter])
					a.seen[counter] = count
				}
			}
		}
	}
	if counters != nil {
		t.ledger.collected[b.id] = counters
	}
}

// ScanUsage reads every session's meters. At a checkpoint it collects what is new in
// all that checkpoints cover. It returns the sessions whose alarm has gone off; one
// that is set for a moment goes off only on the node that handles its slot.
func (t *Tables) ScanUsage(checkpoint bool, now int64, handles func(slot uint8) bool) (alarms []uint64) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.ledger.nextAlarm = session.Never
	for index, b := range t.scan {
		bytes, urgent := t.uncollected(index)
		if w := &t.ledger.watches.Items[index]; b.controlled {
			if w.activity+bytes >= w.alarm.Activity && bytes > 0 {
				w.alarm.At, urgent = reached, true
			}
			if w.alarm.At <= now && (w.alarm.At == reached || handles(b.slot)) && len(alarms) < maxAlarms {
				alarms = append(alarms, b.id)
			}
			t.ledger.nextAlarm = min(t.ledger.nextAlarm, w.alarm.At)
		}
		if urgent || checkpoint && b.kept() && bytes > 0 {
			t.collect(index)
		}
	}
	return alarms
}

// NextAlarm is no later than the first moment that an alarm is set for.
func (t *Tables) NextAlarm() int64 {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return t.ledger.nextAlarm
}

// TakeCollected collects from some sessions, and hands over all that has been collected.
func (t *Tables) TakeCollected(ids ...uint64) (counters map[uint64][]uint64) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	for _, id := range ids {
		if b, index := t.books.find(id); b != nil {
			t.collect(index)
		}
	}
	if len(t.ledger.collected) > 0 {
		counters, t.ledger.collected = t.ledger.collected, map[uint64][]uint64{}
	}
	return counters
}

// SetTotals takes a session's durable totals.
func (t *Tables) SetTotals(id uint64, totals *session.Totals) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if b, index := t.books.find(id); b != nil && b.controlled {
		w := &t.ledger.watches.Items[index]
		t.learn(index, totals)
		t.ledger.setAlarm(w, w.alarm)
	}
}

// SetAlarm replaces the alarm that came with a version of a session.
func (t *Tables) SetAlarm(id, version uint64, alarm session.Alarm) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if b, index := t.books.find(id); b != nil && b.controlled && b.version == version && !b.leaving {
		t.ledger.setAlarm(&t.ledger.watches.Items[index], alarm)
	}
}
