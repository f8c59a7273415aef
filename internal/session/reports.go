package session

import "slices"

// Each URR counts its traffic in an account: one set of counters in the session's Totals, which only grow.
// The URR remembers the counters at its last report, and the next report is the difference.
// Times are in milliseconds since 1970.

// NewURR adds a URR to the session, and gives it a free account. The URR measures from now on.
// It returns nil if the session has MaxURRs already.
func (s *Session) NewURR(id uint32, totals *Totals, now int64) *URR {
	for account := uint32(firstURRAccount); account < Accounts; account++ {
		if !slices.ContainsFunc(s.Urrs, func(other *URR) bool { return other.Account == account }) {
			urr := &URR{Id: id, Account: account, Reported: snapshotCounters(totals.Account(account)), ReportedAt: now}
			s.Urrs = append(s.Urrs, urr)
			return urr
		}
	}
	return nil
}

// Unreported returns how much each of the URR's counters has grown since its last report.
func (u *URR) Unreported(totals *Totals) []uint64 {
	counters := slices.Clone(totals.Account(u.Account))
	for i := range counters {
		counters[i] -= min(counters[i], snapshotCounter(u.Reported, i))
	}
	return counters
}

// Report returns the usage of one of the session's URRs since its last report, and starts the next measurement
// (TS 29.244, 5.2.2.3). triggers is the reason for the report, as Usage Report Trigger bits.
func (s *Session) Report(urr *URR, triggers uint32, totals *Totals, now int64) *UsageReport {
	now = max(now, urr.ReportedAt) // another node, whose clock is ahead, may have made the last report
	report := &UsageReport{
		UrrId: urr.Id, Number: urr.Reports, Triggers: triggers, From: urr.ReportedAt, Until: now,
		WithPackets: urr.MeasuresPackets, WithTime: urr.MeasuresTime,
	}
	if urr.MeasuresVolume {
		report.Counters = urr.Unreported(totals)
	}
	if slices.ContainsFunc(s.Urrs, (*URR).GetBeforePolicing) {
		report.BeforePolicing = new(urr.BeforePolicing)
	}
	urr.Reports++
	urr.Reported = snapshotCounters(totals.Account(urr.Account))
	urr.ReportedAt = now
	return report
}
