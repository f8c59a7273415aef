package session

import "math"

// Never is a byte count or a time that is never reached.
const Never = math.MaxInt64

// byteLimits holds the values of a URR's byte counters at which a volume threshold or quota is reached.
// A limit that does not apply is Never.
type byteLimits struct{ downlink, uplink, total uint64 }

// Room returns the fewest further bytes that could reach a limit, given the counters' values. It is 0 once a limit is reached.
func (l byteLimits) Room(downlink, uplink uint64) uint64 {
	return min(l.downlink-min(l.downlink, downlink), l.uplink-min(l.uplink, uplink), l.total-min(l.total, downlink+uplink))
}

// limits returns the counter values at which the volume is used up. start holds the URR's counters at the moment from
// which the volume is measured. A nil Volume has no limits.
func (v *Volume) limits(start []uint64) byteLimits {
	downlink, uplink := snapshotCounter(start, DownBytes), snapshotCounter(start, UpBytes)
	limit := func(volume *uint64, from uint64) uint64 {
		if volume == nil {
			return Never
		}
		return from + min(*volume, Never-from)
	}
	if v == nil {
		v = &Volume{}
	}
	return byteLimits{downlink: limit(v.Downlink, downlink), uplink: limit(v.Uplink, uplink), total: limit(v.Total, downlink+uplink)}
}

// quotaLimits returns the counter values at which the URR's Volume Quota (TS 29.244, 8.2.50) is used up.
func (u *URR) quotaLimits() byteLimits { return u.Quota.limits(u.QuotaFrom) }
