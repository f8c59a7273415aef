package link

import "github.com/bricks/bricks/internal/session"

// This file has the messages by which the control plane gets the sessions' usage from the forwarder. The type that a
// message embeds gives its kind: a command has no reply, a query[R] has a reply of type R, and an order may wait for a
// worker (a forwarding thread).

// Workers count each session's traffic in its meters, one for each direction. To collect a session's usage is to set
// aside what its meters have counted since the last collection. The forwarder keeps the collected counts until a
// TakeUsage. A PFCP session also has an alarm, which goes off when a usage reporting rule (URR) may have a report due.
// Times are in milliseconds since 1970.

// GetUsageProgress asks whether a ScanUsage could find anything new. It is cheap.
type GetUsageProgress struct{ query[UsageProgress] }

// UsageProgress is the reply to GetUsageProgress.
type UsageProgress struct {
	// Packets counts the packets that have reached any meter.
	Packets uint64
	// NextAlarm is no later than the earliest time for which an alarm is set.
	NextAlarm int64
}

// ScanUsage has the forwarder check every session's meters and alarm. The forwarder collects a session's usage only if
// the traffic has set off its alarm, a counter is about to wrap, or Checkpoint applies. The reply has the IDs of up to
// 4,096 sessions whose alarm has gone off. An alarm that is set for a time goes off only on the node that forwards the
// session.
type ScanUsage struct {
	query[[]uint64]
	Now int64
	// Checkpoint also collects the usage of all PFCP sessions, and of sessions that have moved to another node. The
	// control plane sets it periodically, to save that usage.
	Checkpoint bool
}

// TakeUsage collects the usage of the sessions in IDs, and then asks for all collected counts, including those of other
// sessions. The reply maps a session's ID to its new counts, in the order of session.Totals. The forwarder then forgets
// those counts.
type TakeUsage struct {
	query[map[uint64][]uint64]
	IDs []uint64
}

// SetTotals gives the forwarder a session's durable usage, so that quotas
// and thresholds include the traffic that other nodes have counted.
type SetTotals struct {
	command
	ID     uint64
	Totals session.Totals
}

// SetAlarm replaces a session's alarm, unless the installed session's version differs from Version.
type SetAlarm struct {
	command
	ID, Version uint64
	Alarm       session.Alarm
}

// Quiesce waits until the workers have counted and sent every packet that they were handling when the order came. After
// a change to a session, it thus ensures that no packet is still under way by the old rules.
type Quiesce struct{ order }
