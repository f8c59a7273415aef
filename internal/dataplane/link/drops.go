package link

// This file names the reasons for a drop, which the forwarder reports to the control plane in Stats and captured
// Frames.

// Drop is a reason for which a packet was not forwarded.
type Drop uint8

// The reasons for a drop. docs/monitoring.md explains each.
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
	dropReasons
)

var dropNames = [dropReasons]string{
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

// String returns the name under which metrics and commands show the reason.
func (d Drop) String() string { return dropNames[d] }
