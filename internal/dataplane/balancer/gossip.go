package balancer

import (
	"encoding/binary"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/internal/inet"
)

// Any node may get any packet of a connection to a service (a load-balanced address), so all must know its back end.
// Nodes tell each other of connections in two ways, with one format. An announcement carries one new or
// renewed connection to every node. A copy carries many connections to a node that asks. A mark is the
// sender's position in its sequence of announcements. Sizes are in bytes, and numbers are big-endian.
//
//	connection:   version (1) protocol (1) ports (2, 2) age in ms (4) subscriber, service, back end (16 each)
//	mark:         the sender's incarnation (4), how many announcements that incarnation has made (8)
//	announcement: connection, mark
//	copy:         any number of connections
//
// An announcement goes ahead of the packet that caused it, so a node that dies has announced every
// connection that it forwarded. A lost announcement leaves a gap in the sequence, which a copy repairs.
// Heartbeats carry a mark too, so that the gap shows even if no announcement follows.
const (
	formatVersion    = 1
	connectionSize   = 10 + 3*16
	markSize         = 4 + 8
	announcementSize = connectionSize + markSize

	// An announcement may arrive before this node knows its service or back end.
	// At most maxEarly such connections wait for SetServices, each for earlyTimeout.
	maxEarly     = 1 << 14
	earlyTimeout = 5 * time.Second
	// reorderWindow is how long a gap may be due to reordering, before it counts as a loss.
	reorderWindow = 500 * time.Millisecond
	// CopyMargin is how much further back a copy must reach than the time that TakeLoss returns.
	CopyMargin = 2 * time.Second
)

var be = binary.BigEndian

// ErrMalformed is returned for an announcement or a copy that cannot be decoded.
var ErrMalformed = errors.New("connections of an unknown format or size")

// gossip numbers this node's announcements, and tracks which of the other nodes' have arrived.
type gossip struct {
	incarnation uint32        // random, so that other nodes notice a restart
	sent        atomic.Uint64 // announcements made so far
	early       []record      // connections whose service or back end is not known yet; under the balancer's mutex

	sendersMutex sync.Mutex // guards senders, so that heartbeats never wait for the balancer's mutex
	senders      [failover.MaxNodes]senderState
}

// senderState tracks the announcements of one other node, to detect their loss.
type senderState struct {
	incarnation uint32
	highest     uint64        // the highest sequence number in any mark
	received    uint64        // announcements received; below highest while there is a gap
	completeAt  time.Duration // when no announcement was last known to be missing
	gapAt       time.Duration // when the current gap opened
	lost        bool          // an earlier incarnation ended with a gap
	heardAt     time.Duration // when the last mark arrived
	// After a silence, marks may have waited in a queue that overflowed. Until staleUntil they
	// do not prove that nothing is missing.
	staleUntil time.Duration
}

// recordMark updates a sender's state from a mark, and the number of announcements (0 or 1) that came with it.
func (g *gossip) recordMark(from failover.Node, mark []byte, announcements uint64, now time.Duration) {
	g.sendersMutex.Lock()
	defer g.sendersMutex.Unlock()
	sender := &g.senders[from%failover.MaxNodes]
	if incarnation := be.Uint32(mark); incarnation != sender.incarnation {
		*sender = senderState{
			incarnation: incarnation,
			completeAt:  sender.completeAt,
			lost:        sender.lost || sender.received < sender.highest,
		}
	}
	if now-sender.heardAt > CopyMargin/2 { // the margin covers a shorter silence
		sender.staleUntil = now + reorderWindow
	}
	sender.heardAt = now
	wasComplete := sender.received == sender.highest
	sender.highest = max(sender.highest, be.Uint64(mark[4:]))
	sender.received = min(sender.received+announcements, sender.highest)
	if sender.received < sender.highest && wasComplete {
		sender.gapAt = now
	} else if sender.received == sender.highest && !sender.lost && now >= sender.staleUntil {
		sender.completeAt = now
	}
}

// appendConnection encodes a connection that was last renewed age ago.
func appendConnection(b []byte, c Connection, age time.Duration) []byte {
	b = be.AppendUint16(be.AppendUint16(append(b, formatVersion, c.Protocol), c.SourcePort), c.DestinationPort)
	b = be.AppendUint32(b, uint32(max(age, 0).Milliseconds()))
	for _, a := range [...]inet.Addr{c.Source, c.Destination, c.Backend} {
		b = be.AppendUint64(be.AppendUint64(b, a.Hi), a.Lo)
	}
	return b
}

// readConnection decodes a connection from at least connectionSize bytes. It leaves the back end's ID 0.
func readConnection(b []byte, now time.Duration) (r record) {
	r.Protocol, r.SourcePort, r.DestinationPort = b[1], be.Uint16(b[2:]), be.Uint16(b[4:])
	r.Source, r.Destination, r.Backend = inet.Addr6(b[10:]), inet.Addr6(b[26:]), inet.Addr6(b[42:])
	r.renewed = now - time.Duration(be.Uint32(b[6:]))*time.Millisecond
	return r
}

// AppendAnnouncement encodes the announcement of a connection, with the next sequence number.
// The caller must send it to every other node, or they will see a loss.
func (b *Balancer) AppendAnnouncement(to []byte, c Connection) []byte {
	return b.gossip.appendMark(appendConnection(to, c, 0), b.gossip.sent.Add(1))
}

// AppendMark encodes this node's current mark, for a heartbeat.
func (b *Balancer) AppendMark(to []byte) []byte { return b.gossip.appendMark(to, b.gossip.sent.Load()) }

func (g *gossip) appendMark(to []byte, sent uint64) []byte {
	return be.AppendUint64(be.AppendUint32(to, g.incarnation), sent)
}

// ReceiveMark records the mark at the start of a heartbeat's payload. It ignores a payload that is too short.
func (b *Balancer) ReceiveMark(from failover.Node, mark []byte, now time.Duration) {
	if len(mark) >= markSize {
		b.gossip.recordMark(from, mark, 0, now)
	}
}

// ReceiveAnnouncement stores the connection that another node announced. That node forwards the connection's
// packets, so its choice of back end overrides this node's.
func (b *Balancer) ReceiveAnnouncement(from failover.Node, announcement []byte, now time.Duration) error {
	if len(announcement) != announcementSize || announcement[0] != formatVersion {
		return ErrMalformed
	}
	b.gossip.recordMark(from, announcement[connectionSize:], 1, now)
	b.mutex.Lock()
	defer b.mutex.Unlock()
	r := readConnection(announcement, now)
	if backendKnown := b.storeRemote(r, preferRemote); !backendKnown {
		b.gossip.early = append(b.gossip.early[max(0, len(b.gossip.early)+1-maxEarly):], r)
	}
	return nil
}

// These are the values of storeRemote's override. They say which node's choice of back end wins.
const preferRemote, preferLocal = true, false

// storeRemote stores a connection from another node, and reports whether this node knows its service
// and back end. If its state (the device or connection that must keep one back end) is already on another
// live back end, the connection is stored only with override. The caller holds the mutex.
func (b *Balancer) storeRemote(r record, override bool) (backendKnown bool) {
	p := b.Directory().Service(r.Destination)
	if p == nil {
		return false
	}
	to := p.backendAt(r.Backend)
	s := p.states.Find(b.stateHash(p, r.Flow))
	if to.id != 0 && (override || s == nil || s.backend == to.id || b.liveBackends[s.backend] == nil) {
		b.store(p, r.Flow, to, r.renewed)
	}
	return to.id != 0
}

// retryEarly stores the waiting connections whose back ends are now known, and drops those that waited too long.
func (b *Balancer) retryEarly(now time.Duration) {
	b.gossip.early = slices.DeleteFunc(b.gossip.early, func(r record) bool {
		if now-r.renewed > earlyTimeout {
			return true
		}
		return b.storeRemote(r, preferLocal)
	})
}

// TakeLoss reports whether a node's announcements were lost, and since when. It reports each
// loss once, and the caller must then fetch a copy.
func (b *Balancer) TakeLoss(now time.Duration) (from failover.Node, since time.Duration, lost bool) {
	b.gossip.sendersMutex.Lock()
	defer b.gossip.sendersMutex.Unlock()
	for node := range b.gossip.senders {
		if sender := &b.gossip.senders[node]; sender.lost || sender.received < sender.highest && now-sender.gapAt > reorderWindow {
			sender.received, sender.lost = sender.highest, false
			return failover.Node(node), sender.completeAt, true
		}
	}
	return 0, 0, false
}

// Merge stores the connections in one part of a copy. A state that this node already has on a
// live back end keeps that back end, since this node's knowledge may be newer.
func (b *Balancer) Merge(part []byte, now time.Duration) error {
	for encoded := range slices.Chunk(part, connectionSize) {
		if len(encoded) != connectionSize || encoded[0] != formatVersion {
			return ErrMalformed
		}
		b.mutex.Lock()
		b.storeRemote(readConnection(encoded, now), preferLocal)
		b.mutex.Unlock()
	}
	return nil
}
