package dataplane

import (
	"runtime"
	"sync/atomic"

	"github.com/bricks/bricks/internal/hugemem"
	"github.com/bricks/bricks/internal/session"
)

// Workers only ever add to counters. The control plane remembers what it has seen
// of each, and collects the difference, so neither waits for the other.

// policed is added to a way for the meter that counts what its policer dropped.
const policed = 2

const (
	// halfFull has the top bits of a count's two parts.
	halfFull = 1<<63 | onePacket>>1
	// scanChunk is how many books Collect reads at a time, while installs wait.
	scanChunk = 4096
	// maxAlarms is the most that one Collect returns.
	maxAlarms = 4096
	// reached stands for the moment of an alarm whose activity has been reached.
	reached = -1
)

// ledger has the meters, and under the tables' mutex what has been collected from them.
type ledger struct {
	meters *hugemem.Array[[MaxSessions]meter] // by way, and then by policed way
	books  *hugemem.Array[book]

	collected map[uint64][]uint64 // counters as in session.Totals, by session
	nextAlarm int64
	scratch   session.Totals
}

// book is the control plane's notes on one session's meters.
type book struct {
	id      uint64
	seen    [2 * policed]uint64
	metered [2]session.Counting
	alarm   session.Alarm
	// activity is the session's, of what is durable or collected here.
	activity uint64
	slot     uint8
	open     bool
	// kept says that checkpoints cover the session. Others are collected only
	// when asked for, when they leave, and before a count could wrap.
	kept        bool
	hasAccounts bool
}

// account counts for the rules that cannot use their session's meter.
type account struct {
	counters [session.CountersPerAccount]atomic.Uint64
	// earlier is the bytes that were counted before or elsewhere, by way.
	earlier [2]atomic.Uint64
	seen    [session.CountersPerAccount]uint64
}

func newLedger() *ledger {
	return &ledger{
		meters: hugemem.New[[MaxSessions]meter](2 * policed), books: hugemem.New[book](MaxSessions),
		collected: map[uint64][]uint64{}, nextAlarm: session.Never,
	}
}

func (l *ledger) meter(way session.Way, index uint32) *meter { return &l.meters.Items[way][index] }

func (l *ledger) reset(index uint32) {
	for way := range session.Way(2 * policed) {
		if m := l.meter(way, index); *m != (meter{}) { // writing would commit the untouched pages
			*m = meter{}
		}
	}
}

func (p *program) count(accounts uint32, way session.Way, size int) {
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
		if a := p.accounts[quota.Account]; quota.Limits.Room(a.bytes(session.Down), a.bytes(session.Up)) == 0 {
			return true
		}
	}
	return false
}

func (a *account) bytes(way session.Way) uint64 {
	return a.earlier[way].Load() + a.counters[2*way+1].Load()
}

// openBook follows a new version of a session, whose program the compiler holds.
func (t *Tables) openBook(who Identity, index uint32, s *session.Session) {
	b := &t.ledger.books.Items[index]
	for way, counting := range t.compiler.Metered() {
		if counting.Passed != 0 && counting != b.metered[way] {
			t.collect(index)
			b.metered[way] = counting
		}
	}
	if b.slot, b.kept = who.Slot, s.Control != nil; b.kept {
		totals := &t.ledger.scratch
		if clear(totals[:]); who.Totals != nil {
			who.Totals(totals[:])
		}
		b.hasAccounts = len(t.programs.get(index).accounts) > 0
		t.learn(index, totals)
		t.ledger.setAlarm(b, s.Alarm(totals))
	}
}

func (l *ledger) setAlarm(b *book, alarm session.Alarm) {
	if b.activity >= alarm.Activity {
		alarm.At = reached
	}
	b.alarm, l.nextAlarm = alarm, min(l.nextAlarm, alarm.At)
}

// leave has the next checkpoint cover a session that another node reviews from now on.
func (b *book) leave() {
	b.kept, b.alarm = true, session.Alarm{Activity: session.Never, At: session.Never}
}

func (t *Tables) closeBook(s installed) {
	b := &t.ledger.books.Items[s.meter]
	if b.open = false; b.kept {
		t.collect(s.meter)
	}
}

// learn takes durable totals, which may hold what other nodes counted.
func (t *Tables) learn(index uint32, totals *session.Totals) {
	b := &t.ledger.books.Items[index]
	if b.activity = max(b.activity, totals.Activity()); !b.hasAccounts {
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
	b := &t.ledger.books.Items[index]
	for way, seen := range b.seen {
		fresh := atomic.LoadUint64(&t.ledger.meter(session.Way(way), index).count) - seen
		bytes, urgent = bytes+fresh%onePacket, urgent || fresh&halfFull != 0
	}
	if b.hasAccounts {
		for _, a := range t.programs.get(index).accounts[:session.PolicedAccount+1] {
			bytes += a.counters[session.DownBytes].Load() - a.seen[session.DownBytes]
			bytes += a.counters[session.UpBytes].Load() - a.seen[session.UpBytes]
		}
	}
	return bytes, urgent
}

func (t *Tables) collect(index uint32) {
	b := &t.ledger.books.Items[index]
	var counters []uint64
	add := func(account, counter int, amount uint64) {
		if counters == nil {
			counters = t.ledger.collected[b.id]
		}
		counters = append(counters, make([]uint64, max(0, (account+1)*session.CountersPerAccount-len(counters)))...)
		if counters[account*session.CountersPerAccount+counter] += amount; account <= session.PolicedAccount && counter%2 == 1 {
			b.activity += amount
		}
	}
	for way := range b.seen {
		count := atomic.LoadUint64(&t.ledger.meter(session.Way(way), index).count)
		fresh, accounts := count-b.seen[way], b.metered[way%policed].Passed
		if b.seen[way] = count; fresh == 0 {
			continue
		}
		if way >= policed {
			accounts = b.metered[way%policed].Policed
		}
		for account := range session.EachAccount(accounts) {
			add(account, 2*(way%policed), fresh/onePacket)
			add(account, 2*(way%policed)+1, fresh%onePacket)
		}
	}
	if b.hasAccounts {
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

// Collect reads every session's meters. At a checkpoint it collects what is new in
// all that checkpoints cover. It returns the sessions whose alarm has gone off; one
// that is set for a moment goes off only on the node that handles its slot.
func (t *Tables) Collect(checkpoint bool, now int64, handles func(slot uint8) bool) (alarms []uint64) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.ledger.nextAlarm = session.Never
	for index := uint32(0); index < t.unused; index++ {
		if index%scanChunk == scanChunk-1 {
			t.mutex.Unlock()
			runtime.Gosched() // which lets installs in
			t.mutex.Lock()
		}
		b := &t.ledger.books.Items[index]
		if !b.open {
			continue
		}
		bytes, urgent := t.uncollected(index)
		if b.activity+bytes >= b.alarm.Activity && bytes > 0 {
			b.alarm.At, urgent = reached, true
		}
		if urgent || checkpoint && b.kept && bytes > 0 {
			t.collect(index)
		}
		if b.alarm.At <= now && (b.alarm.At == reached || handles(b.slot)) && len(alarms) < maxAlarms {
			alarms = append(alarms, b.id)
		}
		t.ledger.nextAlarm = min(t.ledger.nextAlarm, b.alarm.At)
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
		if s, known := t.sessions[id]; known {
			t.collect(s.meter)
		}
	}
	if len(t.ledger.collected) > 0 {
		counters, t.ledger.collected = t.ledger.collected, map[uint64][]uint64{}
	}
	return counters
}

// Learn takes a session's durable totals.
func (t *Tables) Learn(id uint64, totals *session.Totals) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if s, known := t.sessions[id]; known {
		b := &t.ledger.books.Items[s.meter]
		t.learn(s.meter, totals)
		t.ledger.setAlarm(b, b.alarm)
	}
}

// SetAlarm replaces the alarm that came with a version of a session.
func (t *Tables) SetAlarm(id, version uint64, alarm session.Alarm) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if s, known := t.sessions[id]; known && s.version == version && !s.leaving {
		t.ledger.setAlarm(&t.ledger.books.Items[s.meter], alarm)
	}
}
