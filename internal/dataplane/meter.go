package dataplane

import (
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/internal/session"
)

// policerBurst is how far ahead of its rate a subscriber may get.
const policerBurst = 100 * time.Millisecond

// bucket is a token bucket in one word: the time at which it will be full again.
type bucket int64

// after returns the bucket once cost is spent, unless that would run more than
// burst ahead of now. A full bucket always pays, so that a low rate does not bar
// large packets.
func (b bucket) after(now, cost, burst time.Duration) (bucket, bool) {
	fullAt := max(time.Duration(b), now)
	return bucket(fullAt + cost), fullAt == now || fullAt+cost <= now+burst
}

func (b *bucket) take(now, cost, burst time.Duration) bool {
	next, ok := b.after(now, cost, burst)
	if ok {
		*b = next
	}
	return ok
}

// meter is the changing state of one direction of a session. It stays in one
// place, while the FIB moves the entry that points to it.
type meter struct {
	packets, bytes uint64
	policer        bucket
	_              uint64
}

func costOf(entry *session.Entry, size int) time.Duration {
	return time.Duration(entry.NanosPerByte * float32(size))
}

// charge polices and counts a packet, and reports whether it may pass.
func (w *Worker) charge(m *meter, entry *session.Entry, size int) bool {
	if w.hasCompany {
		return m.chargeAtomically(w.now, entry, size)
	}
	if entry.NanosPerByte != 0 && !m.policer.take(w.now, costOf(entry, size), policerBurst) {
		return false
	}
	if entry.Counted {
		m.packets++
		m.bytes += uint64(size)
	}
	return true
}

// chargeAtomically is for nodes with several workers. Its three locked
// instructions cost as much as the rest of the packet's handling.
func (m *meter) chargeAtomically(now time.Duration, entry *session.Entry, size int) bool {
	for policer := (*int64)(&m.policer); entry.NanosPerByte != 0; {
		old := atomic.LoadInt64(policer)
		next, ok := bucket(old).after(now, costOf(entry, size), policerBurst)
		if !ok {
			return false
		}
		if atomic.CompareAndSwapInt64(policer, old, int64(next)) {
			break
		}
	}
	if entry.Counted {
		atomic.AddUint64(&m.packets, 1)
		atomic.AddUint64(&m.bytes, uint64(size))
	}
	return true
}

// Usage is a session's traffic, by direction (interconnect.Downlink, Uplink).
type Usage struct{ Packets, Bytes [2]uint64 }
