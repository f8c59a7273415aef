package tables

import (
	"sync/atomic"
	"time"
)

// Meter polices and counts one direction of a session. It is kept apart from the session's FIB entry, because the FIB
// moves entries around. A Meter is small because reaching it costs each packet a cache miss, which is cheaper in a
// small array.
type Meter struct {
	// Count has the packets in its upper bits and the bytes in its lower bits, so that one addition of OnePacket|size
	// counts both. Either part may wrap; Tables.ScanUsage reads the count before any usage is lost.
	Count   uint64
	Policer TokenBucket
}

// OnePacket is the amount that adds one packet and no bytes to Meter.Count. The 37 bits below it count bytes.
const OnePacket = 1 << 37

// TokenBucket is a token bucket in one word: the time at which it will be full again. Tokens are measured
// in time, so the cost of a packet is its size divided by the rate. The zero value is a full bucket.
type TokenBucket int64

// Take spends cost and reports true, unless that would run more than burst ahead of now. A full bucket always
// pays, so that a low rate does not bar large packets. No other worker may use the bucket meanwhile.
func (b *TokenBucket) Take(now, cost, burst time.Duration) bool {
	ahead := max(time.Duration(*b)-now, 0)
	if ahead > 0 && ahead+cost > burst {
		return false
	}
	*b = TokenBucket(now + ahead + cost)
	return true
}

// TakeIfFull spends cost and reports true only if the bucket is full. It needs no locked instruction, even
// with several workers: a race may leave a packet unpaid, but only for a UE that is under its rate.
func (b *TokenBucket) TakeIfFull(now, cost time.Duration) bool {
	if time.Duration(*b) > now {
		return false
	}
	*b = TokenBucket(now + cost)
	return true
}

// TakeAtomically is Take for a bucket that several workers share.
func (b *TokenBucket) TakeAtomically(now, cost, burst time.Duration) bool {
	for {
		old := atomic.LoadInt64((*int64)(b))
		next := TokenBucket(old)
		if !next.Take(now, cost, burst) {
			return false
		}
		if atomic.CompareAndSwapInt64((*int64)(b), old, int64(next)) {
			return true
		}
	}
}

// CanTake reports whether Take would succeed, and spends nothing.
func (b *TokenBucket) CanTake(now, cost, burst time.Duration) bool {
	trial := TokenBucket(atomic.LoadInt64((*int64)(b)))
	return trial.Take(now, cost, burst)
}
