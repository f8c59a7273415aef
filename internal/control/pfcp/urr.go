package pfcp

import (
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/session"
)

// touchesUsage reports whether a modification needs the session's usage as of now.
func touchesUsage(body group) bool {
	return slices.ContainsFunc(body, func(element *ie.IE) bool {
		switch element.Type {
		case ie.CreateURR, ie.UpdateURR, ie.RemoveURR, ie.QueryURR:
			return true
		default:
			return element.Type == ie.PFCPSMReqFlags && len(element.Payload) > 0 && element.Payload[0]&queryAll != 0
		}
	})
}

func (e *edit) setURR(rule ruleName, g group, isNew bool) {
	c := session.ByID(e.session.Urrs, rule.id)
	if isNew {
		e.need(g, ie.MeasurementMethod)
		e.need(g, ie.ReportingTriggers)
	}
	if element := g.find(ie.MeasurementMethod); element != nil {
		const duration, volume = 0x01, 0x02
		method := e.number(element, 1)
		c.MeasuresTime, c.MeasuresVolume = method&duration != 0, method&volume != 0
	}
	if element := g.find(ie.MeasurementInformation); element != nil {
		const beforeEnforcement, inactive, packets = 0x01, 0x02, 0x10
		bits := e.number(element, 1)
		c.BeforePolicing, c.Paused, c.MeasuresPackets = bits&beforeEnforcement != 0, bits&inactive != 0, bits&packets != 0
	}
	if element := g.find(ie.ReportingTriggers); element != nil {
		c.Triggers = triggers(e.open(element))
	}
	e.setThresholds(c, g)
	e.setQuotas(c, g)
}

// triggers keeps those that are supported. The two kinds of trigger IE agree on all but one of them.
func triggers(f *fields) uint32 {
	const (
		alike    = session.Periodic | session.VolumeThreshold | session.TimeThreshold | session.StartOfTraffic | session.VolumeQuota | session.TimeQuota
		validity = 1 << 15
	)
	bits := uint32(f.number(1))<<16 | uint32(f.flags())<<8
	return bits&alike | uint32(flag(bits&validity != 0, session.QuotaValidity))
}

// milliseconds reads an IE of seconds.
func (e *edit) milliseconds(element *ie.IE) int64 { return 1000 * int64(e.number(element, 4)) }

// after takes a span of 0 for none.
func after(start, span int64) int64 {
	if span == 0 {
		return 0
	}
	return start + span
}

// setThresholds measures new ones from the last report (TS 29.244, 5.2.2.3).
func (e *edit) setThresholds(c *session.URR, g group) {
	if element := g.find(ie.VolumeThreshold); element != nil {
		c.Threshold, c.ThresholdFrom = volume(e.open(element), 1), c.Reported
	}
	if element := g.find(ie.TimeThreshold); element != nil {
		c.TimeThreshold = e.milliseconds(element)
		c.TimeThresholdEnds = after(c.ReportedAt, c.TimeThreshold)
	}
	// Repeating the period, as some SMFs do in every update, does not put the report off.
	if element := g.find(ie.MeasurementPeriod); element != nil && e.milliseconds(element) != c.Period {
		c.Period = e.milliseconds(element)
		c.PeriodEnds = after(e.time, c.Period)
	}
}

// setQuotas takes a new grant, which lets traffic through again. Open5GS leaves
// out the times that have not changed, so each grant starts those again too.
func (e *edit) setQuotas(c *session.URR, g group) {
	bytes, time, validity := g.find(ie.VolumeQuota), g.find(ie.TimeQuota), g.find(ie.QuotaValidityTime)
	if validity != nil {
		c.QuotaValidity = e.milliseconds(validity)
	}
	if time != nil {
		c.TimeQuota = e.milliseconds(time)
	}
	if bytes != nil {
		c.Quota, c.QuotaFrom = volume(e.open(bytes), 0), c.Reported
	}
	if bytes != nil || time != nil {
		c.TimeQuotaEnds = after(e.time, c.TimeQuota)
		// The SMF knows that a grant of 0 is used up. A report would only have it grant 0 again.
		noBytes := c.Quota != nil && c.Quota.GetTotal()|c.Quota.GetUplink()|c.Quota.GetDownlink() == 0
		c.Exhausted = noBytes || time != nil && c.TimeQuota == 0
	}
	if bytes != nil || time != nil || validity != nil {
		c.QuotaValidUntil = after(e.time, c.QuotaValidity)
	}
}

// volume reads a threshold or a quota, and leaves out the parts below least. It returns nil if none is left.
func volume(f *fields, least uint64) (v *session.Volume) {
	flags := f.number(1)
	var parts [3]*uint64
	for i := range parts {
		if flags>>i&1 == 0 {
			continue
		}
		if bytes := f.number(8); bytes >= least {
			parts[i] = &bytes
			v = &session.Volume{Total: parts[0], Uplink: parts[1], Downlink: parts[2]}
		}
	}
	return v
}

// query reports on the URRs that a request asks for. Those that it also removes get their final report instead.
func (e *edit) query(body group) {
	named := func(ieType uint16) (ids []uint32) {
		for element := range body.all(ieType) {
			ids = append(ids, uint32(e.number(e.need(element.ChildIEs, ie.URRID), 4)))
		}
		return ids
	}
	asked, removed := named(ie.QueryURR), named(ie.RemoveURR)
	for _, id := range asked {
		if session.ByID(e.session.Urrs, id) == nil {
			e.fail(ruleName{ie.RuleIDTypeURR, id}.fails("the session has no such rule"))
		}
	}
	for _, c := range e.session.Urrs {
		if (e.flags&queryAll != 0 || slices.Contains(asked, c.Id)) && !slices.Contains(removed, c.Id) {
			e.reports = append(e.reports, e.session.Report(c, session.Immediate, e.totals, e.time))
		}
	}
}

func (e *edit) dropURR(id uint32) {
	e.reports = append(e.reports, e.session.Report(session.ByID(e.session.Urrs, id), session.Termination, e.totals, e.time))
	drop(&e.session.Urrs, id)
	for _, d := range e.session.Pdrs {
		d.UrrIds = without(d.UrrIds, id)
	}
}
