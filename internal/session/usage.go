package session

import (
	"math"
	"slices"
)

// A session's traffic is counted in accounts whose counters only grow. A report
// is the difference between an account now and at the last report, so no byte
// can be in two reports, whichever nodes counted it.

// The accounts. Each Count has one of the rest.
const (
	PassedAccount  = 0 // all of the subscriber's traffic
	PolicedAccount = 1 // what policers dropped
	firstAccount   = 2
	Accounts       = 32

	// MaxURRs is the most Counts in a session.
	MaxURRs = Accounts - firstAccount
)

// The counters of an account.
const (
	DownPackets = iota
	DownBytes
	UpPackets
	UpBytes
	CountersPerAccount
)

// Totals is all of a session's counters, account by account.
type Totals [Accounts * CountersPerAccount]uint64

// Account returns the counters of one.
func (t *Totals) Account(account uint32) []uint64 {
	return t[account%Accounts*CountersPerAccount:][:CountersPerAccount]
}

// Activity grows at least as fast as the bytes of any account.
func (t *Totals) Activity() uint64 {
	passed, policed := t.Account(PassedAccount), t.Account(PolicedAccount)
	return passed[DownBytes] + passed[UpBytes] + policed[DownBytes] + policed[UpBytes]
}

// The reasons for a report, as the bits of PFCP's Usage Report Trigger.
const (
	Periodic        = 1 << 16
	VolumeThreshold = 1 << 17
	TimeThreshold   = 1 << 18
	StartOfTraffic  = 1 << 20
	Immediate       = 1 << 23
	VolumeQuota     = 1 << 8
	TimeQuota       = 1 << 9
	Termination     = 1 << 11
	QuotaValidity   = 1 << 3

	AnyQuota   = VolumeQuota | TimeQuota | QuotaValidity
	AnyTrigger = 1<<24 - 1
)

// Never is beyond any count or time.
const Never = math.MaxInt64

// byteLimits are values of an account's counters: down, up, and both together.
type byteLimits [3]uint64

// Room is how many more bytes it takes at least to reach a limit.
func (l byteLimits) Room(down, up uint64) uint64 {
	return min(l[0]-min(l[0], down), l[1]-min(l[1], up), l[2]-min(l[2], down+up))
}

func (v *Volume) limits(from []uint64) byteLimits {
	down, up := counter(from, DownBytes), counter(from, UpBytes)
	limit := func(volume *uint64, from uint64) uint64 {
		if volume == nil {
			return Never
		}
		return from + min(*volume, Never-from)
	}
	if v == nil {
		v = &Volume{}
	}
	return byteLimits{limit(v.Downlink, down), limit(v.Uplink, up), limit(v.Total, down+up)}
}

// counter reads stored counters, which are left out while all are 0.
func counter(counters []uint64, which int) uint64 {
	if which < len(counters) {
		return counters[which]
	}
	return 0
}

func (c *URR) quotaLimits() byteLimits { return c.Quota.limits(c.QuotaFrom) }

// NewURR adds a Count that measures from now on. It returns nil if the session has its limit.
func (s *Session) NewURR(id uint32, totals *Totals, now int64) *URR {
	for account := uint32(firstAccount); account < Accounts; account++ {
		if !slices.ContainsFunc(s.Urrs, func(c *URR) bool { return c.Account == account }) {
			c := &URR{Id: id, Account: account, Reported: snapshot(totals.Account(account)), ReportedAt: now}
			s.Urrs = append(s.Urrs, c)
			return c
		}
	}
	return nil
}

func snapshot(counters []uint64) []uint64 {
	if slices.Max(counters) == 0 {
		return nil
	}
	return slices.Clone(counters)
}

// Unreported returns the account's counters since the last report.
func (c *URR) Unreported(totals *Totals) []uint64 {
	counters := slices.Clone(totals.Account(c.Account))
	for i := range counters {
		counters[i] -= min(counters[i], counter(c.Reported, i))
	}
	return counters
}

// Report ends a measurement of one of the session's Counts, and begins the next.
func (s *Session) Report(c *URR, triggers uint32, totals *Totals, now int64) *UsageReport {
	now = max(now, c.ReportedAt) // the last report may have been made by another node's clock
	r := &UsageReport{
		UrrId: c.Id, Number: c.Reports, Triggers: triggers, From: c.ReportedAt, Until: now,
		WithPackets: c.MeasuresPackets, WithTime: c.MeasuresTime,
	}
	if c.MeasuresVolume {
		r.Counters = c.Unreported(totals)
	}
	if slices.ContainsFunc(s.Urrs, (*URR).GetBeforePolicing) {
		r.BeforePolicing = new(c.BeforePolicing)
	}
	c.Reports, c.Reported, c.ReportedAt = c.Reports+1, snapshot(totals.Account(c.Account)), now
	return r
}

// watch is one thing that a Count waits for: more bytes, or a moment.
type watch struct {
	trigger uint32
	room    uint64
	at      int64
}

// watches yields none for a Count that no rule names, as it measures nothing.
func (s *Session) watches(c *URR, totals *Totals, yield func(watch)) {
	if !slices.ContainsFunc(s.Pdrs, func(d *PDR) bool { return slices.Contains(d.UrrIds, c.Id) }) {
		return
	}
	counters := totals.Account(c.Account)
	bytes := func(trigger uint32, limits byteLimits) {
		yield(watch{trigger, limits.Room(counters[DownBytes], counters[UpBytes]), Never})
	}
	moment := func(trigger uint32, at int64) {
		if at != 0 {
			yield(watch{trigger, Never, at})
		}
	}
	if c.Triggers&VolumeThreshold != 0 && c.Threshold != nil {
		bytes(VolumeThreshold, c.Threshold.limits(c.ThresholdFrom))
	}
	if c.Triggers&StartOfTraffic != 0 && !c.Started {
		bytes(StartOfTraffic, (&Volume{Total: new(uint64(1))}).limits(c.Reported))
	}
	if c.Triggers&Periodic != 0 {
		moment(Periodic, c.PeriodEnds)
	}
	if c.Triggers&TimeThreshold != 0 {
		moment(TimeThreshold, c.TimeThresholdEnds)
	}
	if c.Exhausted {
		return
	}
	// Quotas stop traffic whether or not they are to be reported.
	if c.Quota != nil {
		bytes(VolumeQuota, c.quotaLimits())
	}
	moment(TimeQuota, c.TimeQuotaEnds)
	if c.Triggers&QuotaValidity != 0 {
		moment(QuotaValidity, c.QuotaValidUntil)
	}
}

// Alarm says when a session needs its next Review: once its Activity reaches a
// value, or at a moment. It may be early, and is never late.
type Alarm struct {
	Activity uint64
	At       int64
}

// Alarm returns the session's.
func (s *Session) Alarm(totals *Totals) Alarm {
	alarm := Alarm{Never, Never}
	if s.Pfcp.GetClosing() {
		return alarm
	}
	for _, c := range s.Urrs {
		s.watches(c, totals, func(w watch) {
			alarm.Activity, alarm.At = min(alarm.Activity, totals.Activity()+w.room), min(alarm.At, w.at)
		})
	}
	if len(s.Pfcp.GetPendingReports()) > 0 {
		alarm.At = 0
	}
	return alarm
}

// Review makes the reports that are due for some triggers, and says whether the session changed.
func (s *Session) Review(totals *Totals, now int64, triggers uint32) (reports []*UsageReport, changed bool) {
	if s.Pfcp.GetClosing() {
		return nil, false
	}
	for _, c := range s.Urrs {
		var due uint32
		s.watches(c, totals, func(w watch) {
			if w.room == 0 || w.at <= now {
				due |= w.trigger & triggers
			}
		})
		if due&c.Triggers != 0 {
			reports = append(reports, s.Report(c, due&c.Triggers, totals, now))
		}
		c.rearm(due, now)
		changed = changed || due != 0
	}
	return reports, changed
}

// rearm starts the thresholds afresh only after one was reached. Other reports
// leave them where they are (TS 29.244, 5.2.2.3).
func (c *URR) rearm(due uint32, now int64) {
	if due&(VolumeThreshold|TimeThreshold) != 0 {
		if c.ThresholdFrom = c.Reported; c.TimeThreshold != 0 {
			c.TimeThresholdEnds = now + c.TimeThreshold
		}
	}
	if due&Periodic != 0 {
		c.PeriodEnds += (1 + (now-c.PeriodEnds)/c.Period) * c.Period
	}
	c.Started = c.Started || due&StartOfTraffic != 0
	c.Exhausted = c.Exhausted || due&AnyQuota != 0
}
