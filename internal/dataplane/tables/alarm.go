package tables

import "github.com/bricks/bricks/internal/session"

// Each PFCP session has an alarm, which goes off when one of its URRs may have a report due: at a moment, or when the
// session's activity (its passed and policed bytes) reaches a value. Activity and quotas count the traffic on all
// nodes, so this file also takes in the session's durable totals. ScanUsage finds the alarms that have gone off.

// activityReached replaces the moment of an alarm whose activity has been reached. It is earlier than any real moment.
const activityReached = -1

// noAlarm never goes off.
var noAlarm = session.Alarm{Activity: session.Never, At: session.Never}

// NextAlarm returns a moment that is no later than the first for which an alarm is set.
func (t *Tables) NextAlarm() int64 {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return t.usage.nextAlarm
}

// SetAlarm replaces a PFCP session's alarm, unless the session has another version by now, or has moved away.
func (t *Tables) SetAlarm(id, version uint64, alarm session.Alarm) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if state, index := t.sessions.find(id); state != nil && state.isPFCP && state.version == version && !state.moved {
		t.usage.setAlarm(&t.usage.pfcp.Items[index], alarm)
	}
}

// SetTotals gives a PFCP session its durable totals, so that its quotas and its alarm include what other nodes counted.
func (t *Tables) SetTotals(id uint64, totals *session.Totals) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if state, index := t.sessions.find(id); state != nil && state.isPFCP {
		pfcp := &t.usage.pfcp.Items[index]
		t.applyTotals(index, totals)
		t.usage.setAlarm(pfcp, pfcp.alarm) // the activity may have reached it now
	}
}

// updatePFCPUsage prepares the measurement of a new version of a PFCP session, which t.compiler has just compiled.
func (t *Tables) updatePFCPUsage(index uint32, rules *session.Session, durableTotals []uint64) {
	pfcp := &t.usage.pfcp.Items[index]
	for direction, accounts := range t.compiler.Metered() {
		if accounts.Passed != 0 && accounts != pfcp.metered[direction] {
			t.collect(index) // what the meter holds so far belongs to its old accounts
			pfcp.metered[direction] = accounts
		}
	}
	totals := &t.usage.scratch
	clear(totals[:])
	copy(totals[:], durableTotals)
	pfcp.hasAccounts = len(t.programs.get(index).accounts) > 0
	t.applyTotals(index, totals)
	t.usage.setAlarm(pfcp, rules.Alarm(totals))
}

// setAlarm sets a session's alarm, which goes off at once if the session's activity has reached it already.
func (u *usageTable) setAlarm(pfcp *pfcpUsage, alarm session.Alarm) {
	if pfcp.activity >= alarm.Activity {
		alarm.At = activityReached
	}
	pfcp.alarm, u.nextAlarm = alarm, min(u.nextAlarm, alarm.At)
}

// applyTotals raises a session's activity, and the bytes that count towards its quotas, to its durable totals.
func (t *Tables) applyTotals(index uint32, totals *session.Totals) {
	pfcp := &t.usage.pfcp.Items[index]
	pfcp.activity = max(pfcp.activity, totals.Activity())
	if !pfcp.hasAccounts {
		return
	}
	for i, a := range t.programs.get(index).accounts {
		if a == nil {
			continue
		}
		for direction := range session.Direction(2) {
			// The totals may include all that was collected here, which the account's own counters have too.
			durable, collectedHere := totals.Account(uint32(i))[bytesCounter(direction)], a.lastCounters[bytesCounter(direction)]
			a.otherBytes[direction].Store(max(a.otherBytes[direction].Load(), durable-min(durable, collectedHere)))
		}
	}
}
