package balancer

import (
	"encoding/binary"
	"errors"
	"iter"
	"slices"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/inet"
)

// Nodes tell each other of connections in two ways, with one format. Numbers are big-endian.
//
//	connection:   version (1) protocol (1) ports (2, 2) age in ms (4) subscriber, service, back end (16 each)
//	announcement: connection, the sender's run (4), its number within that (8)
//	copy:         any number of connections
//
// An announcement goes ahead of the packet that caused it, so a node that dies has told
// of all that it forwarded. One that is lost leaves a gap in the numbers, which a copy mends.
const (
	formatVersion    = 1
	connectionSize   = 10 + 3*16
	announcementSize = connectionSize + 12

	// A connection may come before the change of pool that it follows. So many wait for that, for so long.
	maxEarly, earlyFor = 1 << 14, 5 * time.Second
	// overtakenFor is how long a gap may be due to the order of arrival.
	overtakenFor = 500 * time.Millisecond
)

var be = binary.BigEndian

// ErrMalformed refuses an announcement or a copy.
var ErrMalformed = errors.New("connections of an unknown format or size")

type gossip struct {
	run   uint32
	sent  atomic.Uint64
	heard [failover.MaxNodes]hearing
	early []record
}

// hearing is what has come from one node.
type hearing struct {
	run            uint32
	highest, count uint64
	wholeAt, gapAt time.Duration // when the last came with none missing, and the next
}

func (h *hearing) note(run uint32, number uint64, now time.Duration) {
	missing := h.highest - h.count
	if run != h.run {
		h.run, h.highest, h.count = run, missing, 0
	}
	h.highest = max(h.highest, number)
	if h.count = min(h.count+1, h.highest); h.count == h.highest {
		h.wholeAt = now
	} else if missing == 0 {
		h.gapAt = now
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
	return be.AppendUint64(be.AppendUint32(appendConnection(to, c, 0), b.gossip.run), b.gossip.sent.Add(1))
}

// Hear takes an announcement. Its sender is the one that forwards, so it is believed over what this node knew.
func (b *Balancer) Hear(from failover.Node, announcement []byte, now time.Duration) error {
	if len(announcement) != announcementSize || announcement[0] != formatVersion {
		return ErrMalformed
	}
	b.mutex.Lock()
	defer b.mutex.Unlock()
	b.gossip.heard[from%failover.MaxNodes].note(be.Uint32(announcement[connectionSize:]), be.Uint64(announcement[connectionSize+4:]), now)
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
		b.store(p, r.Flow, to, r.renewed) // if this node is full, so is the sender by now
	}
	return to.id != 0
}

func (b *Balancer) retryEarly(now time.Duration) {
	b.gossip.early = slices.DeleteFunc(b.gossip.early, func(r record) bool { return now-r.renewed > earlyFor || b.adopt(r, false) })
}

// TakeLoss reports whether announcements were lost, and since when. It reports each loss once.
func (b *Balancer) TakeLoss(now time.Duration) (from failover.Node, since time.Duration, lost bool) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	for node := range b.gossip.heard {
		if h := &b.gossip.heard[node]; h.count < h.highest && now-h.gapAt > overtakenFor {
			h.count = h.highest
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
