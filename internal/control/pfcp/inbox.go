package pfcp

import (
	"maps"
	"net/netip"
	"sync"
	"time"

	"github.com/bricks/bricks/ribpartition"
)

const (
	// maxUnderWay requests are served at once. More are rejected as congestion.
	maxUnderWay = 8192
	// maxKept answers are kept in each of two generations.
	maxKept = 1 << 15
)

// inbox knows repeated requests, and keeps those for one session in order.
type inbox struct {
	mutex    sync.Mutex
	underWay map[digest]bool
	lastOf   map[uint64]*turn // by SEID

	young, old map[digest]keptAnswer
	agedAt     time.Time
}

type keptAnswer struct {
	to      netip.Addr
	content []byte
	at      time.Time
}

// turn is a request's place in its session's line.
type turn struct {
	after <-chan struct{} // nil if it is first
	done  chan struct{}
}

var repeatUnderWay = &turn{}

func (t *turn) await() {
	if t.after != nil {
		<-t.after
	}
}

// admit returns a known answer, or else a turn. That is repeatUnderWay if the
// answer is still to come, and nil if there is no room.
func (in *inbox) admit(r *request) (_ *turn, answer []byte) {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	for _, generation := range [...]map[digest]keptAnswer{in.young, in.old} {
		if kept, found := generation[r.digest]; found && time.Since(kept.at) < ribpartition.ReceiptLife {
			return nil, kept.content
		}
	}
	switch {
	case in.underWay[r.digest]:
		return repeatUnderWay, nil
	case len(in.underWay) == maxUnderWay:
		return nil, nil
	case in.underWay == nil:
		in.underWay, in.lastOf = map[digest]bool{}, map[uint64]*turn{}
	}
	in.underWay[r.digest] = true
	t := &turn{}
	if r.SEID != 0 {
		if last := in.lastOf[r.SEID]; last != nil {
			t.after = last.done
		}
		t.done, in.lastOf[r.SEID] = make(chan struct{}), t
	}
	return t, nil
}

// finish ends a request's turn, and keeps its answer if given one.
func (in *inbox) finish(r *request, answer []byte) {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	delete(in.underWay, r.digest)
	if t := r.turn; t.done != nil {
		if close(t.done); in.lastOf[r.SEID] == t {
			delete(in.lastOf, r.SEID)
		}
	}
	if answer == nil {
		return
	}
	if len(in.young) == maxKept || time.Since(in.agedAt) > ribpartition.ReceiptLife {
		in.young, in.old, in.agedAt = map[digest]keptAnswer{}, in.young, time.Now()
	}
	in.young[r.digest] = keptAnswer{r.from.Addr(), answer, time.Now()}
}

// forget is for a peer that has started afresh, and may reuse its sequence numbers.
func (in *inbox) forget(peer netip.Addr) {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	for _, generation := range [...]map[digest]keptAnswer{in.young, in.old} {
		maps.DeleteFunc(generation, func(_ digest, kept keptAnswer) bool { return kept.to == peer })
	}
}

func (in *inbox) busy() bool {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	return len(in.underWay) > 0
}
