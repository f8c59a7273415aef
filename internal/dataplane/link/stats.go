package link

import (
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/port"
)

// This file has the messages by which the control plane reads the forwarder's statistics. The type that a message
// embeds gives its kind: a query[R] has a reply of type R.

// GetStats asks for the forwarder's counters and the sizes of its tables.
// If the tables are being changed, the reply waits until that change is done.
type GetStats struct{ query[Stats] }

// Stats is the reply to GetStats.
type Stats struct {
	Counters Counters
	Size     Size
	// GPTEngines names the data structures that the global partition table (GPT) uses now.
	GPTEngines []string
	// SilentGateways describes the next-hop routers that answer neither ARP nor neighbour discovery.
	SilentGateways []string
	// Captures counts the packet captures that are running.
	Captures int
}

// GetSize asks for the sizes of the tables alone, and so does not call the driver.
// If the tables are being changed, the reply waits until that change is done.
type GetSize struct{ query[Size] }

// Size is the reply to GetSize. It says how much the forwarder's tables hold.
type Size struct {
	SessionsBySlot                 [failover.MaxSlots]int // a slot is a group of sessions that fail over together
	FIBEntries, FIBBytes, GPTBytes int
	BufferedBytes                  int // of the packets that wait for idle UEs
}

// Counters counts packets since the forwarder started.
type Counters struct {
	// Received and Sent count frames, by link.
	Received, Sent [port.MaxLinks]uint64
	// Forwarded counts subscribers' packets at their handling node: by direction
	// (interconnect.Downlink, Uplink), then by crossings of the interconnect.
	Forwarded [2][interconnect.MaxHops + 1]uint64
	Drops     [dropReasons]uint64
	Events    [eventKinds]uint64
	// Crossed counts the packets sent over the interconnect to each other node.
	Crossed [failover.MaxNodes]uint64
}

// Add adds another worker's counters to c.
func (c *Counters) Add(other *Counters) {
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

// Event is something other than forwarding that a node did.
type Event uint8

// The events. docs/monitoring.md explains each.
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
	eventKinds
)

var eventNames = [eventKinds]string{
	"echo_answered", "ping_answered", "error_indication_sent", "icmp_error_sent", "fragmented", "reassembled", "takeover",
	"buffered", "end_marker_sent", "notice_lost", "filtered", "translated",
}

// String returns the name under which metrics show the event.
func (e Event) String() string { return eventNames[e] }
