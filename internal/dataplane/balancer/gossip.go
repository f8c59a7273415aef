package balancer

import (
	"encoding/binary"
	"errors"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/inet"
)

// Nodes tell each other of connections in two ways, with one format. Numbers are big-endian.
//
//	connection:   version (1) protocol (1) ports (2, 2) age in ms (4) subscriber, service, back end (16 each)
//	mark:         the sender's run (4), how many announcements it has made in that (8)
//	announcement: connection, mark
//	copy:         any number of connections
//
// An announcement goes ahead of the packet that caused it, so a node that dies has told
// of all that it forwarded. One that is lost leaves a gap in the numbers, which a copy mends.
// Heartbeats carry a mark too, so that the gap shows even if no announcement follows.
const (
	formatVersion    = 1
	connectionSize   = 10 + 3*16
	markSize         = 4 + 8
	announcementSize = connectionSize + markSize

	// A connection may come before the change of pool that it follows. So many wait for that, for so long.
	maxEarly, earlyFor = 1 << 14, 5 * time.Second
	// overtakenFor is how long a gap may be due to the order of arrival.
	overtakenFor = 500 * time.Millisecond
	// CopyMargin is how far a copy must reach back beyond the time that TakeLoss gives.
	CopyMargin = 2 * time.Second
)

var be = binary.BigEndian

// ErrMalformed refuses an announcement or a copy.
var ErrMalformed = errors.New("connections of an unknown format or size")

type gossip struct {
	run   uint32
	sent  atomic.Uint64
	early []record

	hearing sync.Mutex // heartbeats must not wait for the balancer's
	heard   [failover.MaxNodes]hearing
}

// hearing is what has come from one node.
type hearing struct {
	run            uint32
	highest, count uint64
	wholeAt, gapAt time.Duration // when none was last missing, and when one first was
	lost           bool          // in an earlier run
	// After a silence, what comes may have waited in a queue that overflowed. It proves nothing until staleUntil.
	heardAt, staleUntil time.Duration
}

// note takes a mark, and the number of announcements that it came with.
func (g *gossip) note(from failover.Node, mark []byte, announcements uint64, now time.Duration) {
	g.hearing.Lock()
	defer g.hearing.Unlock()
	h := &g.heard[from%failover.MaxNodes]
	if run := be.Uint32(mark); run != h.run {
		*h = hearing{run: run, wholeAt: h.wholeAt, lost: h.lost || h.count < h.highest}
	}
	if now-h.heardAt > CopyMargin/2 { // the margin covers a shorter one
		h.staleUntil = now + overtakenFor
	}
	h.heardAt = now
	wasWhole := h.count == h.highest
	h.highest = max(h.highest, be.Uint64(mark[4:]))
	if h.count = min(h.count+announcements, h.highest); h.count < h.highest && wasWhole {
		h.gapAt = now
	} else if h.count == h.highest && !h.lost && now >= h.staleUntil {
		h.wholeAt = now
	}
}

func appendConnection(b []byte, c Connection, age time.Duration) []byte {
	b = be.AppendUint16(be.AppendUint16(append(b, formatVersion, c.Protocol), c.SourcePort), c.DestinationPort)
	b = be.AppendUint32(b, uint32(max(age, 0).Milliseconds()))
	for _, a := range [...]inet.Addr{c.Source, c.Destination, c.Backend} {
		b = be.AppendUint64(be.AppendUint64(b, a.Hi), a.Lo)
	}
	return b
}

func readConnection(b []byte, now time.Duration) (r record) {
	r.Protocol, r.SourcePort, r.DestinationPort = b[1], be.Uint16(b[2:]), be.Uint16(b[4:])
	r.Source, r.Destination, r.Backend = inet.Addr6(b[10:]), inet.Addr6(b[26:]), inet.Addr6(b[42:])
	r.renewed = now - time.Duration(be.Uint32(b[6:]))*time.Millisecond
	return r
}

// AppendAnnouncement numbers one, which must go to every other node.
func (b *Balancer) AppendAnnouncement(to []byte, c Connection) []byte {
	return b.gossip.appendMark(appendConnection(to, c, 0), b.gossip.sent.Add(1))
}

// AppendMark says how many announcements there have been.
func (b *Balancer) AppendMark(to []byte) []byte { return b.gossip.appendMark(to, b.gossip.sent.Load()) }

func (g *gossip) appendMark(to []byte, sent uint64) []byte {
	return be.AppendUint64(be.AppendUint32(to, g.run), sent)
}

// HearMark takes what starts with one, and ignores anything shorter.
func (b *Balancer) HearMark(from failover.Node, mark []byte, now time.Duration) {
	if len(mark) >= markSize {
		b.gossip.note(from, mark, 0, now)
	}
}

// Hear takes an announcement. Its sender is the one that forwards, so it is believed over what this node knew.
func (b *Balancer) Hear(from failover.Node, announcement []byte, now time.Duration) error {
	if len(announcement) != announcementSize || announcement[0] != formatVersion {
		return ErrMalformed
	}
	b.gossip.note(from, announcement[connectionSize:], 1, now)
	b.mutex.Lock()
	defer b.mutex.Unlock()
	if r := readConnection(announcement, now); !b.adopt(r, true) {
		b.gossip.early = append(b.gossip.early[max(0, len(b.gossip.early)+1-maxEarly):], r)
	}
	return nil
}

// adopt reports whether the connection's service has its back end.
func (b *Balancer) adopt(r record, overrule bool) bool {
	p := b.Directory().Service(r.Destination)
	if p == nil {
		return false
	}
	to := p.at(r.Backend)
	if s := p.states.Find(b.stateOf(p, r.Flow)); to.id != 0 && (overrule || s == nil || s.backend == to.id || b.members[s.backend] == nil) {
		b.store(p, r.Flow, to, r.renewed)
	}
	return to.id != 0
}

func (b *Balancer) retryEarly(now time.Duration) {
	b.gossip.early = slices.DeleteFunc(b.gossip.early, func(r record) bool { return now-r.renewed > earlyFor || b.adopt(r, false) })
}

// TakeLoss reports whether announcements were lost, and since when. It reports each loss once.
func (b *Balancer) TakeLoss(now time.Duration) (from failover.Node, since time.Duration, lost bool) {
	b.gossip.hearing.Lock()
	defer b.gossip.hearing.Unlock()
	for node := range b.gossip.heard {
		if h := &b.gossip.heard[node]; h.lost || h.count < h.highest && now-h.gapAt > overtakenFor {
			h.count, h.lost = h.highest, false
			return failover.Node(node), h.wholeAt, true
		}
	}
	return 0, 0, false
}

// Copy yields, in parts, the connections that were renewed within some time.
func (b *Balancer) Copy(within, now time.Duration) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for next, done := uint32(0), false; !done; {
			var part []byte
			b.mutex.Lock()
			for end := min(next+4*holdFor, b.connections.used); next < end; next++ {
				if r := &b.connections.records.Items[next]; b.members[r.backend] != nil && now-r.renewed <= within {
					part = appendConnection(part, r.Connection, now-r.renewed)
				}
			}
			done = next >= b.connections.used
			if b.mutex.Unlock(); len(part) > 0 && !yield(part) {
				return
			}
		}
	}
}

// Merge takes a part of a copy. What this node knows already may be newer, and stays.
func (b *Balancer) Merge(part []byte, now time.Duration) error {
	for encoded := range slices.Chunk(part, connectionSize) {
		if len(encoded) != connectionSize || encoded[0] != formatVersion {
			return ErrMalformed
		}
		b.mutex.Lock()
		b.adopt(readConnection(encoded, now), false)
		b.mutex.Unlock()
	}
	return nil
}
