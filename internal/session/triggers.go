package session

import "slices"

// This file decides when a URR's usage report is due (TS 29.244, 5.2.2), given the session's Totals: its usage
// counters, summed over all nodes. Times are in milliseconds since 1970.

// These are the reasons for a usage report. They are the bits of the Usage Report Trigger IE
// (TS 29.244, 8.2.41), with its three octets read as a big-endian number.
const (
	Periodic        = 1 << 16 // PERIO
	VolumeThreshold = 1 << 17 // VOLTH
	TimeThreshold   = 1 << 18 // TIMTH
	StartOfTraffic  = 1 << 20 // START
	Immediate       = 1 << 23 // IMMER
	VolumeQuota     = 1 << 8  // VOLQU
	TimeQuota       = 1 << 9  // TIMQU
	Termination     = 1 << 11 // TERMR
	QuotaValidity   = 1 << 3  // QUVTI

	AnyQuota   = VolumeQuota | TimeQuota | QuotaValidity
	AnyTrigger = 1<<24 - 1
)

// armedTrigger is a trigger that a URR is waiting for. It fires after some more bytes, or at a time.
type armedTrigger struct {
	trigger   uint32
	bytesLeft uint64 // the fewest bytes that could make it fire, or Never
	at        int64  // when it fires, or Never
}

// eachArmedTrigger calls visit with each trigger that a URR is waiting for.
// A URR that no PDR names measures nothing, and so has none.
func (s *Session) eachArmedTrigger(urr *URR, totals *Totals, visit func(armedTrigger)) {
	if !slices.ContainsFunc(s.Pdrs, func(pdr *PDR) bool { return slices.Contains(pdr.UrrIds, urr.Id) }) {
		return
	}
	counters := totals.Account(urr.Account)
	byVolume := func(trigger uint32, limits byteLimits) {
		visit(armedTrigger{trigger: trigger, bytesLeft: limits.Room(counters[DownBytes], counters[UpBytes]), at: Never})
	}
	byTime := func(trigger uint32, at int64) {
		if at != 0 {
			visit(armedTrigger{trigger: trigger, bytesLeft: Never, at: at})
		}
	}
	if urr.Triggers&VolumeThreshold != 0 && urr.Threshold != nil {
		byVolume(VolumeThreshold, urr.Threshold.limits(urr.ThresholdFrom))
	}
	if urr.Triggers&StartOfTraffic != 0 && !urr.Started {
		firstByte := &Volume{Total: new(uint64(1))}
		byVolume(StartOfTraffic, firstByte.limits(urr.Reported))
	}
	if urr.Triggers&Periodic != 0 {
		byTime(Periodic, urr.PeriodEnds)
	}
	if urr.Triggers&TimeThreshold != 0 {
		byTime(TimeThreshold, urr.TimeThresholdEnds)
	}
	if urr.Exhausted {
		return
	}
	// Volume and time quotas stop traffic, whether or not the SMF asked for a report.
	if urr.Quota != nil {
		byVolume(VolumeQuota, urr.quotaLimits())
	}
	byTime(TimeQuota, urr.TimeQuotaEnds)
	if urr.Triggers&QuotaValidity != 0 {
		byTime(QuotaValidity, urr.QuotaValidUntil)
	}
}

// Alarm says when a session needs its next Review: after enough traffic or at a time, whichever comes first.
// An alarm may be early, but is never late. It lets the forwarder watch two numbers in place of every URR's triggers.
type Alarm struct {
	Activity uint64 // a threshold for Totals.Activity, the session's passed and policed bytes
	At       int64  // a time; 0 means at once
}

// Alarm returns the earliest point at which one of the session's triggers could fire.
// It is due at once while a report awaits the SMF's response.
func (s *Session) Alarm(totals *Totals) Alarm {
	alarm := Alarm{Activity: Never, At: Never}
	if s.Pfcp.GetClosing() {
		return alarm
	}
	for _, urr := range s.Urrs {
		s.eachArmedTrigger(urr, totals, func(armed armedTrigger) {
			alarm.Activity = min(alarm.Activity, totals.Activity()+armed.bytesLeft)
			alarm.At = min(alarm.At, armed.at)
		})
	}
	if len(s.Pfcp.GetPendingReports()) > 0 {
		alarm.At = 0
	}
	return alarm
}

// Review fires those of the given triggers that are due, and returns the usage reports that the SMF asked for.
// changed says whether it modified the session, which the caller must then store.
func (s *Session) Review(totals *Totals, now int64, triggers uint32) (reports []*UsageReport, changed bool) {
	if s.Pfcp.GetClosing() {
		return nil, false
	}
	for _, urr := range s.Urrs {
		var fired uint32
		s.eachArmedTrigger(urr, totals, func(armed armedTrigger) {
			if armed.bytesLeft == 0 || armed.at <= now {
				fired |= armed.trigger & triggers
			}
		})
		if wanted := fired & urr.Triggers; wanted != 0 {
			reports = append(reports, s.Report(urr, wanted, totals, now))
		}
		urr.rearm(fired, now)
		changed = changed || fired != 0
	}
	return reports, changed
}

// rearm updates the URR after some triggers have fired. The volume and time thresholds restart only when one of
// them was reached. Other reports leave the thresholds where they are (TS 29.244, 5.2.2.3).
func (u *URR) rearm(fired uint32, now int64) {
	if fired&(VolumeThreshold|TimeThreshold) != 0 {
		u.ThresholdFrom = u.Reported
		if u.TimeThreshold != 0 {
			u.TimeThresholdEnds = now + u.TimeThreshold
		}
	}
	if fired&Periodic != 0 {
		u.PeriodEnds += (1 + (now-u.PeriodEnds)/u.Period) * u.Period // skips any periods that were missed
	}
	u.Started = u.Started || fired&StartOfTraffic != 0
	u.Exhausted = u.Exhausted || fired&AnyQuota != 0
}
