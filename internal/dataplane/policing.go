package dataplane

import (
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/internal/session"
)

// policerBurst is how far ahead of its rate a subscriber may get. It outlasts TCP's
// shortest retransmission timeout, so that a sender can make up for one.
const policerBurst = 250 * time.Millisecond

// bucket is a token bucket in one word: the time at which it will be full again.
type bucket int64

// take spends cost, unless that would run more than burst ahead of now. A full
// bucket always pays, so that a low rate does not bar large packets.
func (b *bucket) take(now, cost, burst time.Duration) bool {
	ahead := max(time.Duration(*b)-now, 0)
	if ahead > 0 && ahead+cost > burst {
		return false
	}
	*b = bucket(now + ahead + cost)
	return true
}

// takeIfFull needs no locked instruction, even with several workers. A race may
// forgive a packet, but only of a subscriber who is under its rate.
func (b *bucket) takeIfFull(now, cost time.Duration) bool {
	if time.Duration(*b) > now {
		return false
	}
	*b = bucket(now + cost)
	return true
}

func (b *bucket) takeAtomically(now, cost, burst time.Duration) bool {
	for {
		old := atomic.LoadInt64((*int64)(b))
		next := bucket(old)
		if ok := next.take(now, cost, burst); !ok || atomic.CompareAndSwapInt64((*int64)(b), old, int64(next)) {
			return ok
		}
	}
}

// meter is the changing state of one direction of a session. It stays in one
// place, while the FIB moves the entry that points to it. It is small because
// reaching it costs a packet a cache miss, which costs less in a small array.
type meter struct {
	count   uint64 // packets above bytesBits, bytes below; it wraps, and the ledger reads it in time
	policer bucket
}

const (
	bytesBits = 37
	onePacket = 1 << bytesBits
)

func costOf(nanosPerByte float32, size int) time.Duration {
	return time.Duration(nanosPerByte * float32(size))
}

// police lets a packet pass that costs nothing, whatever an earlier rate has left in the bucket.
func (w *Worker) police(b *bucket, cost time.Duration) bool {
	switch {
	case cost == 0:
		return true
	case w.sharedMeters:
		return b.takeAtomically(w.now, cost, policerBurst)
	default:
		return b.take(w.now, cost, policerBurst)
	}
}

// count spares a worker that is alone the locked instruction.
func (w *Worker) count(m *meter, size int) {
	if w.sharedMeters {
		atomic.AddUint64(&m.count, onePacket|uint64(size))
	} else {
		m.count += onePacket | uint64(size)
	}
}

// charge polices and counts a packet by its entry, and reports whether it may pass.
func (w *Worker) charge(m *meter, entry *session.Entry, size int) bool {
	if !w.police(&m.policer, costOf(entry.NanosPerByte, size)) {
		return false
	}
	w.count(m, size)
	return true
}

// chargeRule is charge by a rule. A packet that one policer drops costs the others nothing.
func (w *Worker) chargeRule(v verdict, size int) bool {
	p, rule := v.program, v.rule
	bucketOf := func(limit session.Limit) *bucket {
		if limit.Bucket == 0 {
			return &v.meter.policer
		}
		return &p.buckets[limit.Bucket-1][rule.Direction]
	}
	passes, limits := true, rule.Limits[:0]
	for _, limit := range rule.Limits {
		if limit.NanosPerByte != 0 {
			trial := bucket(atomic.LoadInt64((*int64)(bucketOf(limit))))
			affords := trial.take(w.now, costOf(limit.NanosPerByte, size), policerBurst)
			passes, limits = passes && affords, rule.Limits[:len(limits)+1]
		}
	}
	for _, limit := range limits {
		passes = passes && w.police(bucketOf(limit), costOf(limit.NanosPerByte, size))
	}

	switch metered := rule.Counting == p.Metered[rule.Direction] && rule.Passed != 0; {
	case metered && passes:
		w.count(v.meter, size)
	case metered:
		w.count(w.tables.ledger.meter(policed+rule.Direction, p.meter), size)
	case passes:
		p.count(rule.Passed, rule.Direction, size)
	default:
		p.count(rule.Policed, rule.Direction, size)
	}
	return passes
}
