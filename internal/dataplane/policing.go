package dataplane

import (
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/session"
)

// This file enforces maximum bit rates (QERs) and volume quotas, and counts usage (URRs). Each direction
// of a session has a meter, which is one token bucket and one counter. A PFCP session's rules may need
// further buckets and counters, which are in its program (its compiled PDRs).

// policerBurst is how far ahead of its rate a UE may get. It outlasts TCP's
// shortest retransmission timeout, so that a sender can catch up after such a timeout.
const policerBurst = 250 * time.Millisecond

// policerCost returns the time that a packet takes at a rate, which is its cost in a token bucket.
func policerCost(nanosPerByte float32, size int) time.Duration {
	return time.Duration(nanosPerByte * float32(size))
}

// police charges a packet's cost to a bucket, and reports whether the packet is within the rate.
// A cost of 0 means no limit, so the packet passes whatever an earlier rate has left in the bucket.
func (w *Worker) police(bucket *tables.TokenBucket, cost time.Duration) bool {
	switch {
	case cost == 0:
		return true
	case w.sharedMeters:
		return bucket.TakeAtomically(w.now, cost, policerBurst)
	default:
		return bucket.Take(w.now, cost, policerBurst)
	}
}

// countPacket adds a packet to a meter's count. A node's only worker needs no locked instruction for that.
func (w *Worker) countPacket(meter *tables.Meter, size int) {
	if w.sharedMeters {
		atomic.AddUint64(&meter.Count, tables.OnePacket|uint64(size))
	} else {
		meter.Count += tables.OnePacket | uint64(size)
	}
}

// policeAndCount applies quotas and bit rates to a UE's packet of size bytes on
// the slow path, and counts the packet. It reports false if it has dropped the packet.
func (w *Worker) policeAndCount(pkt *packetState, v verdict, size int) (passed bool) {
	switch {
	case v.rule == nil:
		passed = w.meterByEntry(v.meter, v.Entry, size)
	case v.program.OverQuota(v.rule):
		w.drop(pkt.data, link.DropOverQuota)
		return false
	default:
		passed = w.meterByRule(v, size)
	}
	if !passed {
		w.drop(pkt.data, link.DropPoliced)
		return false
	}
	w.counters.Forwarded[v.Direction&1][pkt.hops]++
	return true
}

// meterByEntry polices and counts a packet by its FIB entry, and reports whether the packet may pass.
func (w *Worker) meterByEntry(meter *tables.Meter, entry *session.Entry, size int) bool {
	if conforms := w.police(&meter.Policer, policerCost(entry.NanosPerByte, size)); !conforms {
		return false
	}
	w.countPacket(meter, size)
	return true
}

// meterByRule polices and counts a packet by the QERs and URRs of its PDR, and reports whether the packet may pass.
func (w *Worker) meterByRule(v verdict, size int) bool {
	program, rule := v.program, v.rule
	bucketOf := func(limit session.Limit) *tables.TokenBucket {
		if limit.Bucket == 0 {
			return &v.meter.Policer
		}
		return &program.Policers[limit.Bucket-1][rule.Direction]
	}
	// All buckets are tried before any is charged, so that a packet that one policer drops costs the others nothing.
	passes, limits := true, rule.Limits[:0]
	for _, limit := range rule.Limits {
		if limit.NanosPerByte != 0 {
			conforms := bucketOf(limit).CanTake(w.now, policerCost(limit.NanosPerByte, size), policerBurst)
			passes, limits = passes && conforms, rule.Limits[:len(limits)+1]
		}
	}
	for _, limit := range limits {
		if passes {
			passes = w.police(bucketOf(limit), policerCost(limit.NanosPerByte, size))
		}
	}

	// An account is the counters of one URR, or of the whole session. The session's meters count the packet if they
	// stand for exactly the rule's accounts. Otherwise each account counts it separately.
	switch usesMeter := rule.Counting == program.Metered[rule.Direction] && rule.Passed != 0; {
	case usesMeter && passes:
		w.countPacket(v.meter, size)
	case usesMeter:
		w.countPacket(w.tables.PolicedMeter(rule.Direction, program.Index), size)
	case passes:
		program.Count(rule.Passed, rule.Direction, size)
	default:
		program.Count(rule.Policed, rule.Direction, size)
	}
	return passes
}
