package inet

import "time"

// maxFragments is the most fragments that one datagram may come in.
const maxFragments = 8

// Reassembler reassembles IP fragments in a fixed amount of memory. New datagrams take the entries
// of a ring in turn, so a flood pushes out the oldest. It is not safe for concurrent use.
type Reassembler struct {
	ring    []partialDatagram
	next    int              // the position in ring for the next new datagram
	index   map[Datagram]int // the position in ring of each datagram in progress
	timeout time.Duration

	// Abandoned counts the datagrams that expired or were pushed out after their first
	// fragment had arrived. The caller may reset it.
	Abandoned uint64
}

// partialDatagram is a datagram whose fragments are still arriving.
type partialDatagram struct {
	Datagram
	inUse     bool
	hasFirst  bool // whether the fragment at offset 0 has arrived
	startedAt time.Duration
	payload   []byte
	ranges    [maxFragments]struct{ from, to int } // the bytes of payload that each fragment has filled
	count     int                                  // of fragments so far
	received  int                                  // bytes so far
	length    int                                  // of the whole payload, or 0 until the last fragment
}

// NewReassembler returns a Reassembler with room for the given number of datagrams, of up to
// maxPayload bytes each. Expire abandons a datagram that is older than timeout.
func NewReassembler(datagrams, maxPayload int, timeout time.Duration) *Reassembler {
	r := &Reassembler{ring: make([]partialDatagram, datagrams), index: make(map[Datagram]int, datagrams), timeout: timeout}
	memory := make([]byte, datagrams*maxPayload)
	for i := range r.ring {
		r.ring[i].payload = memory[i*maxPayload:][:maxPayload]
	}
	return r
}

// Add takes one fragment at time now. When that completes a datagram it returns
// the whole payload, which is valid until the next call. It reports false for a
// fragment that overlaps another or breaks a limit, and forgets its datagram.
func (r *Reassembler) Add(piece Piece, payload []byte, now time.Duration) (whole []byte, ok bool) {
	p := r.findOrStart(piece.Datagram, now)
	end := piece.Offset + len(payload)
	if !piece.More && p.length == 0 {
		p.length = end
	}
	ok = len(payload) > 0 && end <= len(p.payload) && p.count < maxFragments && (piece.More || end == p.length)
	highest := end
	for _, other := range p.ranges[:p.count] {
		ok = ok && (end <= other.from || other.to <= piece.Offset)
		highest = max(highest, other.to)
	}
	if !ok || p.length != 0 && highest > p.length {
		r.release(p)
		return nil, false
	}
	p.ranges[p.count].from, p.ranges[p.count].to = piece.Offset, end
	p.count++
	p.hasFirst = p.hasFirst || piece.Offset == 0
	p.received += copy(p.payload[piece.Offset:], payload)
	if p.received != p.length {
		return nil, true
	}
	r.release(p)
	return p.payload[:p.length], true
}

// Expire abandons the datagrams that have waited too long.
func (r *Reassembler) Expire(now time.Duration) {
	for _, i := range r.index {
		if p := &r.ring[i]; now-p.startedAt > r.timeout {
			r.abandon(p)
		}
	}
}

// findOrStart returns the entry of a datagram. For a new datagram it reuses the oldest entry of the ring.
func (r *Reassembler) findOrStart(datagram Datagram, now time.Duration) *partialDatagram {
	if i, known := r.index[datagram]; known {
		// Later fragments without a first may be spare copies: a node that cannot tell who needs such a
		// fragment sends it to all nodes. They must be gone well before their sender's IDs wrap around.
		if p := &r.ring[i]; p.hasFirst || now-p.startedAt <= r.timeout/5 {
			return p
		}
		r.release(&r.ring[i])
	}
	p := &r.ring[r.next]
	if p.inUse {
		r.abandon(p)
	}
	*p = partialDatagram{Datagram: datagram, inUse: true, startedAt: now, payload: p.payload}
	r.index[datagram] = r.next
	r.next = (r.next + 1) % len(r.ring)
	return p
}

// abandon gives up on a datagram. It counts it only if its first fragment came here, because
// later fragments alone may be spare copies of a datagram that another node completed.
func (r *Reassembler) abandon(p *partialDatagram) {
	if p.hasFirst {
		r.Abandoned++
	}
	r.release(p)
}

// release frees a datagram's entry. The payload stays intact until the entry is reused.
func (r *Reassembler) release(p *partialDatagram) {
	p.inUse = false
	delete(r.index, p.Datagram)
}
