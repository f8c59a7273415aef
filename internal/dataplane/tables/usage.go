package tables

import (
	"sync/atomic"

	"github.com/bricks/bricks/internal/base/hugemem"
	"github.com/bricks/bricks/internal/session"
)

// This file collects usage. Workers only ever add to counters, which are in a session's meters (one for each direction)
// and in its Program. To collect is to read a counter and take the difference from the value last read, so neither side
// waits for the other. The differences add up by account (the counters of one URR, or of the whole session; see
// session.Totals) until the control plane takes them.

const (
	// policedRow, added to a direction, selects the meters that count what the policers dropped.
	policedRow = 2
	// halfFull has the top bit of each of the two parts of Meter.Count. A difference that reaches it must be collected.
	halfFull = 1<<63 | OnePacket>>1
	// maxAlarms is the most sessions that one ScanUsage returns.
	maxAlarms = 4096
)

// usageTable holds the meters, and what has been collected from them. The mutex of Tables guards all but the meters.
type usageTable struct {
	// meters has four rows, each by session index: downlink, uplink, policed downlink and policed uplink.
	meters *hugemem.Array[[MaxSessions]Meter]
	pfcp   *hugemem.Array[pfcpUsage] // by session index

	collected map[uint64][]uint64 // by session ID, the counts not yet taken, in the order of session.Totals
	nextAlarm int64               // a lower bound on the time of the earliest alarm
	scratch   session.Totals
}

// pfcpUsage is what measuring a PFCP session needs beyond its sessionState.
// The elements of API sessions are never touched, and so take no memory.
type pfcpUsage struct {
	lastPoliced [2]uint64           // by direction, the policed meter's count when usage was last collected
	metered     [2]session.Counting // by direction, the accounts that the meters count for
	alarm       session.Alarm       // when a URR may next have a report due
	// activity is the session's passed and policed bytes, as far as the cluster has stored them or this node has
	// collected them.
	activity    uint64
	hasAccounts bool // the program has counters of its own, besides the meters
}

func newUsageTable() *usageTable {
	return &usageTable{
		meters: hugemem.New[[MaxSessions]Meter](2 * policedRow), pfcp: hugemem.New[pfcpUsage](MaxSessions),
		collected: map[uint64][]uint64{}, nextAlarm: session.Never,
	}
}

func (u *usageTable) meter(row session.Direction, index uint32) *Meter {
	return &u.meters.Items[row][index]
}

// reset clears the meters for a new session.
// Writing them also commits their pages, so that no worker has to wait for that.
func (u *usageTable) reset(index uint32, isPFCP bool) {
	rows := session.Direction(policedRow)
	if isPFCP {
		rows, u.pfcp.Items[index] = 2*policedRow, pfcpUsage{}
	}
	for row := range rows {
		*u.meter(row, index) = Meter{}
	}
}

// countSince returns what a meter has counted since its count was last, in the form of Meter.Count.
func (u *usageTable) countSince(row session.Direction, index uint32, last uint64) uint64 {
	return atomic.LoadUint64(&u.meter(row, index).Count) - last
}

// isCheckpointed reports whether the session's usage is collected at each checkpoint, when the control plane
// periodically stores usage on disk. The usage of other sessions is collected only on request, and before a count could
// wrap.
func (s *sessionState) isCheckpointed() bool { return s.isPFCP || s.moved }

// ScanUsage reads every session's meters, and collects where a count could wrap or an alarm has gone off. At a checkpoint
// it also collects from all PFCP sessions, and from those that have moved away. It returns the IDs of the sessions whose
// alarm has gone off. An alarm that is set for a time goes off only if this node handles the session's slot (failover
// group), so that the standby does not report too.
func (t *Tables) ScanUsage(checkpoint bool, now int64, handles func(slot uint8) bool) (alarms []uint64) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.usage.nextAlarm = session.Never
	for index, state := range t.scanSessions {
		bytes, urgent := t.uncollected(index)
		if pfcp := &t.usage.pfcp.Items[index]; state.isPFCP {
			if pfcp.activity+bytes >= pfcp.alarm.Activity && bytes > 0 {
				pfcp.alarm.At, urgent = thresholdReached, true
			}
			if pfcp.alarm.At <= now && (pfcp.alarm.At == thresholdReached || handles(state.slot)) && len(alarms) < maxAlarms {
				alarms = append(alarms, state.id)
			}
			t.usage.nextAlarm = min(t.usage.nextAlarm, pfcp.alarm.At)
		}
		if urgent || checkpoint && state.isCheckpointed() && bytes > 0 {
			t.collect(index)
		}
	}
	return alarms
}

// TakeUsage collects from some sessions, and hands over all that has been collected from
// any session. The result maps a session's ID to its new counts, in the order of session.Totals.
func (t *Tables) TakeUsage(ids ...uint64) (counts map[uint64][]uint64) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	for _, id := range ids {
		if state, index := t.sessions.find(id); state != nil {
			t.collect(index)
		}
	}
	if len(t.usage.collected) > 0 {
		counts, t.usage.collected = t.usage.collected, map[uint64][]uint64{}
	}
	return counts
}

// uncollected returns the bytes that a session has passed or policed since
// its usage was last collected, and whether one of its counts is about to wrap.
func (t *Tables) uncollected(index uint32) (bytes uint64, aboutToWrap bool) {
	state, pfcp := &t.sessions.Items[index], &t.usage.pfcp.Items[index]
	readMeters := func(firstRow session.Direction, last *[2]uint64) {
		for direction := range session.Direction(2) {
			count := t.usage.countSince(firstRow+direction, index, last[direction])
			bytes, aboutToWrap = bytes+count%OnePacket, aboutToWrap || count&halfFull != 0
		}
	}
	readMeters(0, &state.lastCount)
	if !state.isPFCP {
		return bytes, aboutToWrap
	}
	readMeters(policedRow, &pfcp.lastPoliced)
	if pfcp.hasAccounts {
		for _, a := range t.programs.get(index).accounts[:session.PolicedAccount+1] {
			bytes += a.counters[session.DownBytes].Load() - a.lastCounters[session.DownBytes]
			bytes += a.counters[session.UpBytes].Load() - a.lastCounters[session.UpBytes]
		}
	}
	return bytes, aboutToWrap
}

// collect adds what is new in a session's meters and accounts to usageTable.collected.
func (t *Tables) collect(index uint32) {
	state, pfcp := &t.sessions.Items[index], &t.usage.pfcp.Items[index]
	var counts []uint64
	add := func(account, counter int, amount uint64) {
		if counts == nil {
			counts = t.usage.collected[state.id]
		}
		counts = append(counts, make([]uint64, max(0, (account+1)*session.CountersPerAccount-len(counts)))...)
		counts[account*session.CountersPerAccount+counter] += amount
		if isBytes := counter%2 == 1; state.isPFCP && account <= session.PolicedAccount && isBytes {
			pfcp.activity += amount
		}
	}
	// collectMeter credits one meter's new count to each account in a bitmap.
	collectMeter := func(row session.Direction, last *uint64, accounts uint32) {
		if count := t.usage.countSince(row, index, *last); count != 0 {
			*last += count
			for account := range session.EachAccount(accounts) {
				add(account, int(packetsCounter(row%policedRow)), count/OnePacket)
				add(account, int(bytesCounter(row%policedRow)), count%OnePacket)
			}
		}
	}
	for direction := range session.Direction(2) {
		if state.isPFCP {
			collectMeter(direction, &state.lastCount[direction], pfcp.metered[direction].Passed)
			collectMeter(policedRow+direction, &pfcp.lastPoliced[direction], pfcp.metered[direction].Policed)
		} else {
			collectMeter(direction, &state.lastCount[direction], 1<<session.PassedAccount)
		}
	}
	if state.isPFCP && pfcp.hasAccounts {
		for i, a := range t.programs.get(index).accounts {
			for counter := 0; a != nil && counter < len(a.lastCounters); counter++ {
				if value := a.counters[counter].Load(); value != a.lastCounters[counter] {
					add(i, counter, value-a.lastCounters[counter])
					a.lastCounters[counter] = value
				}
			}
		}
	}
	if counts != nil {
		t.usage.collected[state.id] = counts
	}
}
