package dataplane

import (
	"sync/atomic"
	"time"
)

// policerBurst is how far ahead of its rate a subscriber may get.
const policerBurst = 100 * time.Millisecond

// bucket is a token bucket in one word: the time at which it will be full again.
type bucket struct{ fullAt atomic.Int64 }

// take spends cost, unless that would run more than burst ahead of now. A full
// bucket always pays, so that a low rate does not bar large packets.
func (b *bucket) take(now, cost, burst time.Duration) bool {
	for {
		fullAt := time.Duration(b.fullAt.Load())
		if fullAt > now && fullAt+cost > now+burst {
			return false
		}
		if b.fullAt.CompareAndSwap(int64(fullAt), int64(max(fullAt, now)+cost)) {
			return true
		}
	}
}

// meter is the changing state of one direction of a session. It stays in one
// place, while the FIB moves the entry that points to it.
type meter struct {
	packets, bytes atomic.Uint64
	policer        bucket
	_              uint64
}

// Usage is a session's traffic, by direction (interconnect.Downlink, Uplink).
type Usage struct{ Packets, Bytes [2]uint64 }
