// Package neighbor is the forwarder's neighbor table: the MAC addresses of the hosts on one link, as ARP (RFC 826)
// and IPv6 Neighbor Discovery (RFC 4861) find them. It does no I/O and reads no clock. Its methods tell the caller
// which requests and packets to send, and take the time as a duration since a start of the caller's choice.
//
// An [Entry] goes through these steps:
//
//  1. [Table.FindOrAdd] adds it, unresolved, when a packet needs that next hop.
//  2. [Table.Enqueue] keeps copies of the packets that wait for it, and says when to send a request.
//  3. [Table.Learn] records the reply, and returns the waiting packets.
//  4. [Table.Refresh] asks for it again from time to time, and evicts it if it no longer answers.
//
// Gateways and the cluster's other nodes are pinned, which means that they are never evicted.
//
// A [Table] has a mutex, which forwarding avoids: [Entry.MAC] is one atomic load, and each
// worker keeps the entries that it has used in a [Cache] of its own.
package neighbor

import (
	"bytes"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bricks/bricks/internal/inet"
)

const (
	// RetryInterval is the time after which an unanswered request is repeated.
	RetryInterval = 200 * time.Millisecond
	// refreshInterval is the time after which a neighbor that has answered is asked again.
	refreshInterval = 30 * time.Second
	// maxUnanswered is the number of unanswered requests after which a neighbor counts as silent.
	maxUnanswered = 5
	// MaxRequests limits the requests of one Refresh, so that a table full of silent hosts does not flood the link.
	MaxRequests = 32

	// maxEntries limits the size of a table. Only pinned entries may exceed it.
	maxEntries = 4096
	// maxPending limits the packets that wait for all of a table's unresolved neighbors together.
	maxPending = 1024
	// MaxPendingPerEntry limits the packets that wait for one unresolved neighbor.
	MaxPendingPerEntry = 128
)

// Table holds the neighbors on one link. The zero value is an empty table. It is safe for concurrent use.
type Table struct {
	mutex     sync.Mutex
	entries   map[inet.Addr]*Entry
	pending   int           // the number of packets that wait in all entries
	abandoned atomic.Uint64 // the number of packets whose neighbor never answered
}

// Entry is one neighbor: a host or router on the link.
type Entry struct {
	// Workers read these without the table's mutex.
	address inet.Addr
	mac     atomic.Uint64 // 0 until resolved
	evicted atomic.Bool   // the entry has left the table, so caches must not use it

	// The table's mutex guards these.
	pinned     bool
	requestAt  time.Duration // when the next request is due
	unanswered int           // the number of requests since the last reply
	pending    []PendingPacket
}

// PendingPacket is a copy of an IP packet that waits for the MAC address of its next hop.
type PendingPacket struct {
	Content   []byte
	EtherType uint16
}

// Address returns the neighbor's IP address.
func (e *Entry) Address() inet.Addr { return e.address }

// MAC returns the neighbor's MAC address, or 0 while it is unresolved.
func (e *Entry) MAC() inet.MAC { return inet.MAC(e.mac.Load()) }

// SetMAC resolves an entry that is in no table, such as one for the sender of a packet that is being answered.
func (e *Entry) SetMAC(mac inet.MAC) { e.mac.Store(uint64(mac)) }

// noteRequest records that the caller is about to send a request for the entry.
func (e *Entry) noteRequest(now time.Duration) {
	e.requestAt = now + RetryInterval
	e.unanswered++
}

// FindOrAdd returns the entry for an address, and adds an unresolved one if need be. It returns nil if the table is full.
func (t *Table) FindOrAdd(address inet.Addr) *Entry {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if e := t.entries[address]; e != nil {
		return e
	}
	if len(t.entries) >= maxEntries {
		victim := t.findUnresolved()
		if victim == nil {
			return nil
		}
		t.abandon(victim)
	}
	return t.add(address)
}

// Pin is FindOrAdd for a gateway or another node. It always succeeds, and the entry is never evicted.
func (t *Table) Pin(address inet.Addr) *Entry {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	e := t.entries[address]
	if e == nil {
		e = t.add(address)
	}
	e.pinned = true
	return e
}

func (t *Table) add(address inet.Addr) *Entry {
	if t.entries == nil {
		t.entries = map[inet.Addr]*Entry{}
	}
	e := &Entry{address: address}
	t.entries[address] = e
	return e
}

// findUnresolved returns an entry that a full table can evict, or nil. Evicting unresolved entries keeps an address
// scan of the link from shutting real hosts out. It tries only a few, which the map's order picks at random.
func (t *Table) findUnresolved() *Entry {
	tries := 8
	for _, e := range t.entries {
		if !e.pinned && e.MAC() == 0 {
			return e
		}
		tries--
		if tries == 0 {
			break
		}
	}
	return nil
}

// abandon drops the packets that wait for an entry, and evicts the entry unless it is pinned.
func (t *Table) abandon(e *Entry) {
	t.abandoned.Add(uint64(len(t.takePending(e))))
	if !e.pinned {
		e.evicted.Store(true)
		delete(t.entries, e.address)
	}
}

func (t *Table) takePending(e *Entry) []PendingPacket {
	pending := e.pending
	e.pending = nil
	t.pending -= len(pending)
	return pending
}

// Outcome says what Enqueue did with a packet, and so what the caller must do.
type Outcome uint8

// The outcomes of Enqueue.
const (
	Queued           Outcome = iota // a copy waits, and a request is already under way
	QueuedRequestDue                // a copy waits, and the caller must send a request for the neighbor
	Resolved                        // the reply has just arrived, so the caller can send the packet at once
	Refused                         // the packet cannot wait, and the caller must drop it
)

// Enqueue keeps a copy of an IP packet until its next hop, the entry e, is resolved.
func (t *Table) Enqueue(e *Entry, packet []byte, etherType uint16, now time.Duration) Outcome {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if e.MAC() != 0 {
		return Resolved
	}
	if t.pending == maxPending || len(e.pending) == MaxPendingPerEntry || e.evicted.Load() {
		return Refused
	}
	e.pending = append(e.pending, PendingPacket{bytes.Clone(packet), etherType})
	t.pending++
	if now < e.requestAt {
		return Queued
	}
	e.noteRequest(now)
	return QueuedRequestDue
}

// Learn records a neighbor's MAC address, and returns the packets that waited for it, which the caller must send.
// It never adds an entry, so unsolicited messages cannot fill the table.
func (t *Table) Learn(address inet.Addr, mac inet.MAC, now time.Duration) []PendingPacket {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	e := t.entries[address]
	if e == nil || mac == 0 {
		return nil
	}
	e.SetMAC(mac)
	e.requestAt, e.unanswered = now+refreshInterval, 0
	return t.takePending(e)
}

// Refresh abandons the silent neighbors, and returns the addresses for which the caller must send a request now. The
// result points into scratch. A silent pinned neighbor keeps its last MAC address, since there is no better address to
// try.
func (t *Table) Refresh(now time.Duration, scratch *[MaxRequests]inet.Addr) (due []inet.Addr) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	count := 0
	for _, e := range t.entries {
		if now < e.requestAt {
			continue
		}
		if e.unanswered >= maxUnanswered {
			t.abandon(e)
			if !e.pinned {
				continue
			}
		}
		e.noteRequest(now)
		scratch[count] = e.address
		count++
		if count == MaxRequests {
			break
		}
	}
	return scratch[:count]
}

// Recheck reports whether a neighbor has been answering, and has the next Refresh ask it again,
// so that a failure shows soon. One unanswered request is allowed, since its reply may be under way.
func (t *Table) Recheck(e *Entry) (answers bool) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if e.unanswered == 0 {
		e.requestAt = 0
	}
	return e.unanswered <= 1
}

// IsSilent reports whether a neighbor has left several requests in a row unanswered.
func (t *Table) IsSilent(e *Entry) bool {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return e.unanswered >= maxUnanswered
}

// Abandoned returns the number of packets that were dropped because their neighbor never answered.
func (t *Table) Abandoned() uint64 { return t.abandoned.Load() }
