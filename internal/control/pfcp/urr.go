package pfcp

import (
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/session"
)

// needsCurrentUsage reports whether a Session Modification Request changes or queries a URR.
// The session's usage counters must then be brought up to date first.
func needsCurrentUsage(body ieList) bool {
	return slices.ContainsFunc(body, func(element *ie.IE) bool {
		switch element.Type {
		case ie.CreateURR, ie.UpdateURR, ie.RemoveURR, ie.QueryURR:
			return true
		case ie.PFCPSMReqFlags:
			return len(element.Payload) > 0 && element.Payload[0]&flagQueryAllURRs != 0
		default:
			return false
		}
	})
}

// setURR applies a Create URR or an Update URR (TS 29.244, 7.5.2.4 and 7.5.4.4). What an update leaves out stays as it was.
func (e *edit) setURR(rule ruleID, ies ieList, isNew bool) {
	urr := session.ByID(e.session.Urrs, rule.id)
	if isNew {
		e.mandatory(ies, ie.MeasurementMethod)
		e.mandatory(ies, ie.ReportingTriggers)
	}
	if element := ies.find(ie.MeasurementMethod); element != nil {
		const duration, volume = 0x01, 0x02 // DURAT, VOLUM (TS 29.244, 8.2.40)
		method := e.number(element, 1)
		urr.MeasuresTime, urr.MeasuresVolume = method&duration != 0, method&volume != 0
	}
	if element := ies.find(ie.MeasurementInformation); element != nil {
		const beforeEnforcement, inactive, packets = 0x01, 0x02, 0x10 // MBQE, INAM, MNOP (TS 29.244, 8.2.68)
		bits := e.number(element, 1)
		urr.BeforePolicing, urr.Paused, urr.MeasuresPackets = bits&beforeEnforcement != 0, bits&inactive != 0, bits&packets != 0
	}
	if element := ies.find(ie.ReportingTriggers); element != nil {
		urr.Triggers = readReportingTriggers(e.fields(element))
	}
	e.setThresholds(urr, ies)
	e.setQuotas(urr, ies)
}

// readReportingTriggers returns the supported Reporting Triggers (TS 29.244, 8.2.19), as the bits of a
// Usage Report Trigger (8.2.41). Of those triggers, only QUVTI has different positions in the two IEs.
func readReportingTriggers(f *fieldReader) uint32 {
	const (
		samePosition = session.Periodic | session.VolumeThreshold | session.TimeThreshold | session.StartOfTraffic |
			session.VolumeQuota | session.TimeQuota
		quotaValidity = 1 << 15 // QUVTI in the Reporting Triggers
	)
	bits := uint32(f.number(1))<<16 | uint32(f.optionalOctet())<<8
	return bits&samePosition | uint32(bitIf(bits&quotaValidity != 0, session.QuotaValidity))
}

// setThresholds applies a URR's thresholds and its measurement period.
// A new threshold is measured from the last report (TS 29.244, 5.2.2.3).
func (e *edit) setThresholds(urr *session.URR, ies ieList) {
	if element := ies.find(ie.VolumeThreshold); element != nil {
		const minThreshold = 1 // a threshold of 0 bytes means none
		urr.Threshold = readVolume(e.fields(element), minThreshold)
		urr.ThresholdFrom = urr.Reported
	}
	if element := ies.find(ie.TimeThreshold); element != nil {
		urr.TimeThreshold = e.readDuration(element)
		urr.TimeThresholdEnds = deadline(urr.ReportedAt, urr.TimeThreshold)
	}
	if element := ies.find(ie.MeasurementPeriod); element != nil {
		// Some SMFs repeat the period in every update. That must not put the periodic report off.
		period := e.readDuration(element)
		if period != urr.Period {
			urr.Period, urr.PeriodEnds = period, deadline(e.now, period)
		}
	}
}

// setQuotas applies a new grant of quota, which lets traffic through again. Open5GS leaves out a Time Quota or
// a Quota Validity Time that has not changed, so each grant starts the stored times again too.
func (e *edit) setQuotas(urr *session.URR, ies ieList) {
	volumeQuota, timeQuota, validity := ies.find(ie.VolumeQuota), ies.find(ie.TimeQuota), ies.find(ie.QuotaValidityTime)
	if validity != nil {
		urr.QuotaValidity = e.readDuration(validity)
	}
	if timeQuota != nil {
		urr.TimeQuota = e.readDuration(timeQuota)
	}
	if volumeQuota != nil {
		const minQuota = 0 // a quota of 0 bytes is a real quota
		urr.Quota, urr.QuotaFrom = readVolume(e.fields(volumeQuota), minQuota), urr.Reported
	}
	isGrant := volumeQuota != nil || timeQuota != nil
	if isGrant {
		urr.TimeQuotaEnds = deadline(e.now, urr.TimeQuota)
		// A grant of 0 is exhausted at once, without a report. A report would only make the SMF grant 0 again.
		noBytes := urr.Quota != nil && urr.Quota.GetTotal()|urr.Quota.GetUplink()|urr.Quota.GetDownlink() == 0
		noTime := timeQuota != nil && urr.TimeQuota == 0
		urr.Exhausted = noBytes || noTime
	}
	if isGrant || validity != nil {
		urr.QuotaValidUntil = deadline(e.now, urr.QuotaValidity)
	}
}

// readDuration reads an IE that holds a number of seconds, and returns milliseconds.
func (e *edit) readDuration(element *ie.IE) int64 { return 1000 * int64(e.number(element, 4)) }

// deadline returns the time at which a duration runs out. A duration of 0 means no limit, and gives the
// deadline 0, which means none.
func deadline(start, duration int64) int64 {
	if duration == 0 {
		return 0
	}
	return start + duration
}

// readVolume reads a Volume Threshold or a Volume Quota (TS 29.244, 8.2.13 and 8.2.50).
// It leaves out the volumes below minBytes, and returns nil if none is left.
func readVolume(f *fieldReader, minBytes uint64) *session.Volume {
	flags := f.number(1)
	var volumes [3]*uint64 // total, uplink and downlink: the order of both the flags and the fields
	for i := range volumes {
		if flags>>i&1 == 0 {
			continue
		}
		bytes := f.number(8)
		if bytes >= minBytes {
			volumes[i] = &bytes
		}
	}
	if volumes == [3]*uint64{} {
		return nil
	}
	return &session.Volume{Total: volumes[0], Uplink: volumes[1], Downlink: volumes[2]}
}

// queryURRs makes the usage reports that a request asks for, by Query URR (TS 29.244, 7.5.4.10) or by QAURR.
// A URR that the request also removes gets only its final report.
func (e *edit) queryURRs(body ieList) {
	idsIn := func(ieType uint16) (ids []uint32) {
		for element := range body.all(ieType) {
			ids = append(ids, uint32(e.number(e.mandatory(element.ChildIEs, ie.URRID), 4)))
		}
		return ids
	}
	queried, removed := idsIn(ie.QueryURR), idsIn(ie.RemoveURR)
	for _, id := range queried {
		if session.ByID(e.session.Urrs, id) == nil {
			e.fail(ruleID{ie.RuleIDTypeURR, id}.reject("the session has no such rule"))
		}
	}
	for _, urr := range e.session.Urrs {
		if (e.flags&flagQueryAllURRs != 0 || slices.Contains(queried, urr.Id)) && !slices.Contains(removed, urr.Id) {
			e.reports = append(e.reports, e.session.Report(urr, session.Immediate, e.totals, e.now))
		}
	}
}

// removeURR applies a Remove URR (TS 29.244, 7.5.4.8). It makes the URR's final report, and takes the URR out of
// the PDRs that name it.
func (e *edit) removeURR(id uint32) {
	e.reports = append(e.reports, e.session.Report(session.ByID(e.session.Urrs, id), session.Termination, e.totals, e.now))
	deleteRule(&e.session.Urrs, id)
	for _, pdr := range e.session.Pdrs {
		pdr.UrrIds = withoutID(pdr.UrrIds, id)
	}
}
