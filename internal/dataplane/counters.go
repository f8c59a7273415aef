package dataplane

import (
	"sync"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/interconnect"
)

// Drop is a reason for which a packet was not forwarded.
type Drop uint8

// The reasons. docs/monitoring.md explains each.
const (
	DropMalformed Drop = iota
	DropBadChecksum
	DropNotForUs
	DropUnsupported
	DropForeignFrame
	DropNotCurrent
	DropNoHandler
	DropMisrouted
	DropUnknownSession
	DropHopLimit
	DropByRule
	DropNoRule
	DropGateClosed
	DropOverQuota
	DropBufferFull
	DropBufferDiscarded
	DropPoliced
	DropSpoofed
	DropMartian
	DropProtected
	DropTTL
	DropTooBig
	DropBadFragment
	DropReassembly
	DropNoRoute
	DropUnresolved
	DropNoBuffer
	DropSendFull
	DropReceiveFull
	DropNoBackend
	DropNoConnection
	DropServiceFull
	drops
)

var dropNames = [drops]string{
	DropMalformed:       "malformed",
	DropBadChecksum:     "bad_checksum",
	DropNotForUs:        "not_for_us",
	DropUnsupported:     "unsupported",
	DropForeignFrame:    "foreign_frame",
	DropNotCurrent:      "not_current",
	DropNoHandler:       "no_handler",
	DropMisrouted:       "misrouted",
	DropUnknownSession:  "unknown_session",
	DropHopLimit:        "hop_limit",
	DropByRule:          "by_rule",
	DropNoRule:          "no_rule",
	DropGateClosed:      "gate_closed",
	DropOverQuota:       "over_quota",
	DropBufferFull:      "buffer_full",
	DropBufferDiscarded: "buffer_discarded",
	DropPoliced:         "policed",
	DropSpoofed:         "spoofed_source",
	DropMartian:         "martian",
	DropProtected:       "protected_destination",
	DropTTL:             "ttl_expired",
	DropTooBig:          "too_big",
	DropBadFragment:     "bad_fragment",
	DropReassembly:      "reassembly_timeout",
	DropNoRoute:         "no_route",
	DropUnresolved:      "neighbour_unresolved",
	DropNoBuffer:        "no_buffer",
	DropSendFull:        "send_queue_full",
	DropReceiveFull:     "receive_queue_full",
	DropNoBackend:       "no_backend",
	DropNoConnection:    "no_connection",
	DropServiceFull:     "service_full",
}

func (d Drop) String() string { return dropNames[d] }

// Event is something other than forwarding that a node did.
type Event uint8

// The events.
const (
	EventEchoAnswered Event = iota
	EventPingAnswered
	EventErrorIndicationSent
	EventICMPErrorSent
	EventFragmented
	EventReassembled
	EventTakeover
	EventBuffered
	EventEndMarkerSent
	EventNoticeLost
	EventFiltered
	EventTranslated
	events
)

var eventNames = [events]string{
	"echo_answered", "ping_answered", "error_indication_sent", "icmp_error_sent", "fragmented", "reassembled", "takeover",
	"buffered", "end_marker_sent", "notice_lost", "filtered", "translated",
}

func (e Event) String() string { return eventNames[e] }

// Counters count since the node started.
type Counters struct {
	Received, Sent [maxLinks]uint64
	// Forwarded counts subscribers' packets at their handling node: by direction
	// (interconnect.Downlink, Uplink), then by crossings of the interconnect.
	Forwarded [2][interconnect.MaxHops + 1]uint64
	Drops     [drops]uint64
	Events    [events]uint64
	// Crossed counts the packets sent to each other node.
	Crossed [failover.MaxNodes]uint64
}

func (c *Counters) add(other *Counters) {
	add := func(to, from []uint64) {
		for i := range to {
			to[i] += from[i]
		}
	}
	add(c.Received[:], other.Received[:])
	add(c.Sent[:], other.Sent[:])
	add(c.Forwarded[0][:], other.Forwarded[0][:])
	add(c.Forwarded[1][:], other.Forwarded[1][:])
	add(c.Drops[:], other.Drops[:])
	add(c.Events[:], other.Events[:])
	add(c.Crossed[:], other.Crossed[:])
}

// published is a copy of a worker's counters, which are plain words that only
// the worker may touch.
type published struct {
	sync.Mutex
	Counters
}

// Publish makes the worker's counters visible. It gives way to a reader rather
// than wait; Run calls it again with every heartbeat.
func (w *Worker) Publish() {
	if w.published.TryLock() {
		w.published.Counters = w.counters
		w.published.Unlock()
	}
}

// Metered counts the packets that have reached a meter. It makes no system call, as Counters may.
func (p *Plane) Metered() (packets uint64) {
	for _, w := range p.workers {
		w.published.Lock()
		for _, byHops := range w.published.Forwarded {
			for _, count := range byHops {
				packets += count
			}
		}
		packets += w.published.Drops[DropPoliced]
		w.published.Unlock()
	}
	return packets
}

// Counters sums the workers' counters.
func (p *Plane) Counters() (total Counters) {
	for _, w := range p.workers {
		w.published.Lock()
		total.add(&w.published.Counters)
		w.published.Unlock()
	}
	for _, l := range p.links {
		total.Drops[DropReceiveFull] += p.driver.Missed(l.id)
	}
	for _, l := range p.cluster.Load().links {
		total.Drops[DropUnresolved] += l.abandoned.Load()
	}
	return total
}
