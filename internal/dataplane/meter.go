package dataplane

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/internal/hugemem"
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

func (b *bucket) takeAtomically(now, cost, burst time.Duration) bool {
	for {
		old := atomic.LoadInt64((*int64)(b))
		if next, ok := bucket(old).after(now, cost, burst); !ok || atomic.CompareAndSwapInt64((*int64)(b), old, int64(next)) {
			return ok
		}
	}
}

// meter is the changing state of one direction of a session. It stays in one
// place, while the FIB moves the entry that points to it. It is small because
// reaching it costs a packet a cache miss, which costs less in a small array.
type meter struct {
	count   uint64 // packets above bytesBits, bytes below
	policer bucket
}

const (
	bytesBits = 40
	onePacket = 1 << bytesBits
	// spillAt is a number of packets that leaves room in both parts of a count.
	spillAt = 1 << 23
)

// meters has a meter for each direction of each session.
type meters struct {
	memory *hugemem.Array[[MaxSessions]meter] // by direction

	mutex   sync.Mutex
	spilled map[*meter]traffic // what no longer fitted a count
}

type traffic struct{ packets, bytes uint64 }

func (t traffic) plus(count uint64) traffic {
	return traffic{t.packets + count>>bytesBits, t.bytes + count%onePacket}
}

func newMeters() *meters {
	return &meters{memory: hugemem.New[[MaxSessions]meter](2), spilled: map[*meter]traffic{}}
}

func (s *meters) spill(m *meter) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.spilled[m] = s.spilled[m].plus(atomic.SwapUint64(&m.count, 0))
}

// Usage is a session's traffic, by direction (interconnect.Downlink, Uplink).
type Usage struct{ Packets, Bytes [2]uint64 }

func (s *meters) read(index uint32) (usage Usage) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	for direction := range 2 {
		m := &s.memory.Items[direction][index]
		total := s.spilled[m].plus(atomic.LoadUint64(&m.count))
		usage.Packets[direction], usage.Bytes[direction] = total.packets, total.bytes
	}
	return usage
}

func (s *meters) reset(index uint32) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	for direction := range 2 {
		m := &s.memory.Items[direction][index]
		*m = meter{}
		delete(s.spilled, m)
	}
}

func costOf(entry *session.Entry, size int) time.Duration {
	return time.Duration(entry.NanosPerByte * float32(size))
}

// charge polices and counts a packet, and reports whether it may pass. A worker
// that is alone spares itself the locked instructions.
func (w *Worker) charge(m *meter, entry *session.Entry, size int) bool {
	if entry.NanosPerByte != 0 {
		if cost := costOf(entry, size); w.hasCompany && !m.policer.takeAtomically(w.now, cost, policerBurst) ||
			!w.hasCompany && !m.policer.take(w.now, cost, policerBurst) {
			return false
		}
	}
	if !entry.Counted {
		return true
	}
	count := onePacket | uint64(size)
	if w.hasCompany {
		count = atomic.AddUint64(&m.count, count)
	} else {
		count += m.count
		m.count = count
	}
	if count >= spillAt*onePacket {
		w.tables.meters.spill(m)
	}
	return true
}
