package pfcp

import (
	"maps"
	"net/netip"
	"sync"
	"time"

	"github.com/bricks/bricks/ribpartition"
)

const (
	// maxInProgress is how many requests are served at once. Further requests are rejected as congestion.
	maxInProgress = 8192
	// maxCachedResponses is how many responses each of the cache's two generations holds.
	maxCachedResponses = 1 << 15
	// cachedResponseLife is how long a cached response is used. This cache holds rejections. The responses to accepted
	// session requests are in the RIB (the session store), for the same time.
	cachedResponseLife = ribpartition.ReceiptLife
)

// incomingRequests tracks the SMFs' requests on one node. It detects retransmissions (TS 29.244, 6.4), and has
// the requests for one session served in their order of arrival. The zero value is ready to use.
type incomingRequests struct {
	mutex      sync.Mutex
	inProgress map[digest]bool
	lastTurn   map[uint64]*turn // the turn of the latest request in progress for each SEID

	// The response cache has two generations. When the newer generation is full or old, it replaces the older one.
	newer, older map[digest]cachedResponse
	rotatedAt    time.Time
}

// cachedResponse is an encoded response that is sent again if its request is retransmitted.
type cachedResponse struct {
	peer     netip.Addr
	datagram []byte
	cachedAt time.Time
}

// turn is a request's place in the queue of requests for one session. A request without a SEID has an empty turn.
type turn struct {
	previousDone <-chan struct{} // nil if no request is ahead
	done         chan struct{}   // closed when the request has finished
}

// wait returns when the requests ahead have finished.
func (t *turn) wait() {
	if t.previousDone != nil {
		<-t.previousDone
	}
}

// admission says what to do with a request that has arrived.
type admission uint8

const (
	admitted          admission = iota // serve the request, and then call finish
	alreadyAnswered                    // send the cached response again
	alreadyInProgress                  // drop the request, because the original will be answered
	congested                          // reject the request
)

// admit decides whether a request is to be served, and if so sets its turn. For alreadyAnswered, admit also
// returns the cached response.
func (in *incomingRequests) admit(r *request) (_ admission, response []byte) {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	for _, generation := range [...]map[digest]cachedResponse{in.newer, in.older} {
		if cached, found := generation[r.digest]; found && time.Since(cached.cachedAt) < cachedResponseLife {
			return alreadyAnswered, cached.datagram
		}
	}
	if in.inProgress[r.digest] {
		return alreadyInProgress, nil
	}
	if len(in.inProgress) == maxInProgress {
		return congested, nil
	}
	if in.inProgress == nil {
		in.inProgress, in.lastTurn = map[digest]bool{}, map[uint64]*turn{}
	}
	in.inProgress[r.digest] = true
	r.turn = &turn{}
	if r.SEID != 0 {
		if last := in.lastTurn[r.SEID]; last != nil {
			r.turn.previousDone = last.done
		}
		r.turn.done = make(chan struct{})
		in.lastTurn[r.SEID] = r.turn
	}
	return admitted, nil
}

// finish ends an admitted request, and lets the next one for its session start. It caches response, unless that is nil.
func (in *incomingRequests) finish(r *request, response []byte) {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	delete(in.inProgress, r.digest)
	if r.turn.done != nil {
		close(r.turn.done)
		if in.lastTurn[r.SEID] == r.turn {
			delete(in.lastTurn, r.SEID)
		}
	}
	if response == nil {
		return
	}
	if len(in.newer) == maxCachedResponses || time.Since(in.rotatedAt) > cachedResponseLife {
		in.older, in.newer = in.newer, map[digest]cachedResponse{}
		in.rotatedAt = time.Now()
	}
	in.newer[r.digest] = cachedResponse{peer: r.from.Addr(), datagram: response, cachedAt: time.Now()}
}

// forgetPeer drops the cached responses to an SMF that has set up its association anew, and may reuse sequence numbers.
func (in *incomingRequests) forgetPeer(peer netip.Addr) {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	for _, generation := range [...]map[digest]cachedResponse{in.newer, in.older} {
		maps.DeleteFunc(generation, func(_ digest, cached cachedResponse) bool { return cached.peer == peer })
	}
}

// busy reports whether any request is in progress.
func (in *incomingRequests) busy() bool {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	return len(in.inProgress) > 0
}
