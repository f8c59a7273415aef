package link

import (
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/keyhash"
)

// This file has the messages by which the control plane fills and checks the forwarder's tables. The type that a
// message embeds gives its kind: a command has no reply, and a query[R] has a reply of type R.

// The forwarder has two tables, which must follow the RIB, the cluster's store of sessions. A packet is
// looked up by a key: its TEID, or its UE's address. The global partition table (GPT) maps every key of the cluster
// to a slot, which is a group of sessions that fail over together. The FIB has the sessions of the slots that this
// node handles or is the standby for.

// UpdateGPT applies an update to one segment of the GPT. The RIB is divided into shards, and each shard builds the
// segment for its range of the key hashes.
type UpdateGPT struct {
	query[Refusal]
	Segment int
	Update  []byte // as a gpt.Builder encodes it
}

// DigestGPT asks for the checksum of one segment of the GPT.
type DigestGPT struct {
	query[uint32]
	Segment int
}

// LookupGPT asks for the slot of each key.
type LookupGPT struct {
	query[[]gpt.Value]
	Keys []keyhash.Hash
}

// Session is one version of a session, as the RIB stores it.
type Session struct {
	ID, Version uint64
	Slot        uint8
	// Rules is the stored form of a session.Session.
	Rules []byte
	// Totals is the session's durable usage, in the order of session.Totals: downlink packets and bytes, then uplink
	// packets and bytes, for passed traffic, for policed traffic and for each URR's account. It may lack its trailing
	// zeros.
	Totals []uint64
}

// Install adds a session to the FIB, or replaces its rules. A replaced session keeps its usage counters.
type Install struct {
	query[Refusal]
	Session Session
}

// Remove takes a session out of the FIB, if it is there.
type Remove struct {
	command
	ID uint64
}

// PassOn says that a session has moved to another slot. For a short time, the
// forwarder sends the packets that still reach it to that slot's node.
type PassOn struct {
	command
	ID   uint64
	Slot uint8
}

// Reserve makes room for about this many sessions in all, so that the FIB need not grow in steps.
type Reserve struct {
	command
	Sessions int
}

// Prefetch names a few sessions and keys that are about to change. The forwarder loads their table entries into the
// CPU's cache together, which is faster than one cache miss after another.
type Prefetch struct {
	command
	IDs  []uint64
	Keys []keyhash.Hash
}

// Compare asks how the FIB's copy of a session differs from the given one. Here the Refusal describes the difference,
// and is empty if there is none.
type Compare struct {
	query[Refusal]
	Session Session
}

// Mark asks for a number that names this moment. Installing or comparing all of a shard's sessions begins
// with Mark, and ends with ListUntouched to find the sessions that the RIB no longer has.
type Mark struct{ query[uint64] }

// ListUntouched asks for the sessions that were neither installed nor compared since a mark.
type ListUntouched struct {
	query[Untouched]
	Mark uint64
	// From is 0 at first, and then the previous reply's Next.
	From uint32
}

// Untouched is one part of the reply to ListUntouched.
type Untouched struct {
	IDs  []uint64 // at most 4,096
	Next uint32
	Done bool
}

// Probe looks a key up in both tables, as a worker would.
type Probe struct {
	query[Probed]
	Key keyhash.Key
}

// Probed is the reply to Probe.
type Probed struct {
	Slot gpt.Value // the slot that the GPT gives for the key
	ID   uint64    // the ID of the session that has the key in the FIB, or 0
}
