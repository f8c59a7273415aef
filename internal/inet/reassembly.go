package inet

import "time"

// maxPieces is the most fragments that one datagram may come in.
const maxPieces = 8

// Reassembler puts fragments together in a fixed amount of memory. Datagrams
// take turns in a ring, so a flood pushes out the oldest. It is not safe for concurrent use.
type Reassembler struct {
	ring    []partial
	next    int
	index   map[Datagram]int
	timeout time.Duration

	// Abandoned counts the datagrams whose first fragment waited in vain.
	Abandoned uint64
}

type partial struct {
	Datagram
	inUse    bool
	hasFirst bool
	begun    time.Duration
	payload  []byte
	pieces   [maxPieces]struct{ from, to int }
	count    int
	received int
	length   int // of the whole payload, or 0 until the last fragment
}

// NewReassembler holds up to datagrams payloads of up to maxPayload bytes each.
func NewReassembler(datagrams, maxPayload int, timeout time.Duration) *Reassembler {
	r := &Reassembler{ring: make([]partial, datagrams), index: make(map[Datagram]int, datagrams), timeout: timeout}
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
	p := r.find(piece.Datagram, now)
	end := piece.Offset + len(payload)
	if !piece.More && p.length == 0 {
		p.length = end
	}
	ok = len(payload) > 0 && end <= len(p.payload) && p.count < maxPieces && (piece.More || end == p.length)
	highest := end
	for _, other := range p.pieces[:p.count] {
		ok = ok && (end <= other.from || other.to <= piece.Offset)
		highest = max(highest, other.to)
	}
	if !ok || p.length != 0 && highest > p.length {
		r.release(p)
		return nil, false
	}
	p.pieces[p.count].from, p.pieces[p.count].to = piece.Offset, end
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
		if p := &r.ring[i]; now-p.begun > r.timeout {
			r.abandon(p)
		}
	}
}

func (r *Reassembler) find(datagram Datagram, now time.Duration) *partial {
	if i, known := r.index[datagram]; known {
		// Later fragments alone may be spare copies, so they must be gone well
		// before their sender's IDs wrap.
		if p := &r.ring[i]; p.hasFirst || now-p.begun <= r.timeout/5 {
			return p
		}
		r.release(&r.ring[i])
	}
	p := &r.ring[r.next]
	if p.inUse {
		r.abandon(p)
	}
	*p = partial{Datagram: datagram, inUse: true, begun: now, payload: p.payload}
	r.index[datagram] = r.next
	r.next = (r.next + 1) % len(r.ring)
	return p
}

// abandon counts a datagram only if its first fragment came here. Later
// fragments alone may be spare copies of a datagram completed elsewhere.
func (r *Reassembler) abandon(p *partial) {
	if p.hasFirst {
		r.Abandoned++
	}
	r.release(p)
}

func (r *Reassembler) release(p *partial) {
	p.inUse = false
	delete(r.index, p.Datagram)
}
