package link

import "github.com/bricks/bricks/internal/session"

// Workers count each session's traffic in its meters, one for each direction. The forwarder collects what is new in them,
// and keeps it until TakeUsage. A PFCP session also has an alarm, which goes off when a URR may
// have a report due. Moments are milliseconds since 1970.

// GetUsageProgress asks whether a ScanUsage could find anything new. It is cheap.
type GetUsageProgress struct{ query[UsageProgress] }

// UsageProgress is the reply to GetUsageProgress.
type UsageProgress struct {
	// Packets counts the packets that have reached any meter.
	Packets uint64
	// NextAlarm is no later than the first moment for which an alarm is set.
	NextAlarm int64
}

// ScanUsage reads every session's meters, and asks for the IDs of the sessions whose alarm has gone
// off, at most 4,096. An alarm that is set for a moment goes off only on the node that forwards the session.
type ScanUsage struct {
	query[[]uint64]
	Now int64
	// Checkpoint collects from all PFCP sessions, and from those that have moved away. Otherwise the
	// scan collects only where an alarm has gone off or a count is about to wrap.
	Checkpoint bool
}

// TakeUsage collects from some sessions, and asks for all that has been collected from any. The reply maps
// a session's ID to its new counts, in the order of session.Totals. The forwarder then forgets them.
type TakeUsage struct {
	query[map[uint64][]uint64]
	IDs []uint64
}

// SetTotals gives the forwarder a session's durable usage, so that quotas
// and thresholds take in what other nodes have counted.
type SetTotals struct {
	command
	ID     uint64
	Totals session.Totals
}

// SetAlarm replaces a session's alarm, unless the session has another version by now.
type SetAlarm struct {
	command
	ID, Version uint64
	Alarm       session.Alarm
}

// Quiesce waits until every packet that may have read the tables before the order is counted and sent.
type Quiesce struct{ order }
