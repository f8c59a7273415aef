package tables

import "github.com/bricks/bricks/internal/session"

// Checking every URR for every packet would be too slow. So each PFCP session has one alarm, which tells the control
// plane when a usage report may be due. The alarm goes off at a time (Alarm.At), or when the session's activity reaches
// a threshold (Alarm.Activity). The activity is the sum of the bytes that the session has passed or had policed.
// ScanUsage finds the alarms that have gone off.
//
// Thresholds and quotas apply to a session's traffic on all nodes, but a node counts only what it forwards. So the
// control plane also supplies the durable totals: the session's usage counters as the cluster has stored them on disk,
// summed over all nodes. The totals have one account, or set of packet and byte counters, for each URR.

// thresholdReached is stored in Alarm.At once the session's activity has reached the alarm's threshold. It is earlier
// than any real time, so the alarm is due at once.
const thresholdReached = -1

// noAlarm never goes off.
var noAlarm = session.Alarm{Activity: session.Never, At: session.Never}

// NextAlarm returns a lower bound on the time for which any session's alarm is set, in milliseconds since 1970.
// Until then, the control plane need not scan the sessions of a node that has no traffic.
func (t *Tables) NextAlarm() int64 {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return t.usage.nextAlarm
}

// SetAlarm replaces a PFCP session's alarm, which the caller computed from one version of the session's rules. It does
// nothing if the session has another version by now, or has moved to another node.
func (t *Tables) SetAlarm(id, version uint64, alarm session.Alarm) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if state, index := t.sessions.find(id); state != nil && state.isPFCP && state.version == version && !state.moved {
		t.usage.setAlarm(&t.usage.pfcp.Items[index], alarm)
	}
}

// SetTotals tells this node how much a PFCP session has used in the whole cluster, so that the session's quotas and
// alarm include what other nodes counted. The control plane calls it each time it has stored new usage.
func (t *Tables) SetTotals(id uint64, totals *session.Totals) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if state, index := t.sessions.find(id); state != nil && state.isPFCP {
		pfcp := &t.usage.pfcp.Items[index]
		t.catchUpWithTotals(index, totals)
		t.usage.setAlarm(pfcp, pfcp.alarm) // the activity may have reached the threshold now
	}
}

// measureByNewRules adapts a PFCP session's usage measurement to new rules, which t.compiler has just compiled. It
// records which accounts the session's meters (its own counters, one for each direction) now count for, takes in the
// durable totals, and sets the alarm that the new URRs call for.
func (t *Tables) measureByNewRules(index uint32, rules *session.Session, durableTotals []uint64) {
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
	t.catchUpWithTotals(index, totals)
	t.usage.setAlarm(pfcp, rules.Alarm(totals))
}

// setAlarm sets a session's alarm. The alarm is due at once if the session's activity is at the threshold already.
func (u *usageTable) setAlarm(pfcp *pfcpUsage, alarm session.Alarm) {
	if pfcp.activity >= alarm.Activity {
		alarm.At = thresholdReached
	}
	pfcp.alarm, u.nextAlarm = alarm, min(u.nextAlarm, alarm.At)
}

// catchUpWithTotals makes this node's byte counts for a session at least as high as the durable totals. The counts are
// the activity, which the alarm watches, and each account's bytes, which workers compare with volume quotas.
func (t *Tables) catchUpWithTotals(index uint32, totals *session.Totals) {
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
			// The totals may include all that this node has read from the account so far. Subtracting that amount keeps
			// those bytes from counting twice towards a quota.
			durable, collectedHere := totals.Account(uint32(i))[bytesCounter(direction)], a.lastCounters[bytesCounter(direction)]
			a.otherBytes[direction].Store(max(a.otherBytes[direction].Load(), durable-min(durable, collectedHere)))
		}
	}
}
