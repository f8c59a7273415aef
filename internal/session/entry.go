package session

import (
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// Action is what the forwarder does with a packet. Both a FIB Entry and a Rule (a compiled PDR) have one.
type Action uint8

// These actions occur in both entries and rules.
const (
	Drop     Action = iota
	ToCore          // decapsulate the packet, and send it on N6 or SGi
	ToAccess        // encapsulate the packet in the GTP-U tunnel to Peer
)

// These actions occur only in entries.
const (
	PassOn   Action = ToAccess + 1 + iota // the session has just moved: send the packet to the node that handles Slot
	Classify                              // the PDRs do not fit an entry: match the packet against the Program
)

// These actions occur only in rules.
const (
	Relay      Action = Classify + 1 + iota // move the packet from its tunnel into the tunnel to Peer
	Buffer                                  // hold the packet until the SMF changes the FAR
	GateClosed                              // drop the packet, because a QER's gate is closed
	OverQuota                               // drop the packet, because a URR's quota is exhausted
)

// Direction says whether a packet travels to the UE or from it, in a tunnel or not.
type Direction uint8

// The directions also index arrays of two.
const (
	Downlink Direction = iota
	Uplink
)

// Entry is the FIB's value for one lookup key: all that the forwarder needs to handle the usual packet of a session.
// With its key it fills one cache line, so it must not grow.
type Entry struct {
	Peer inet.Addr // the remote address of the outgoing tunnel
	UE6  uint64    // the IPv6 /64 that uplink packets may come from, or 0
	UE4  uint32    // the IPv4 address that uplink packets may come from, or 0
	TEID uint32    // the TEID of the outgoing tunnel

	// NanosPerByte is the maximum bit rate, as the time that one byte takes at that rate. It is 0 for no limit.
	NanosPerByte float32
	// Meter is the index of the session's token buckets and counters on this node. Slot is the group of sessions
	// that the session fails over with. The node that installs the entry sets both.
	Meter uint32
	Slot  uint8

	Action    Action
	Direction Direction
	// QFI is the QoS flow, or 0 for none. Encapsulated packets are marked with it.
	// Packets to be decapsulated must carry this QFI or none.
	QFI uint8
	// Overhead is the size in bytes of the downlink tunnel's headers. Uplink entries have it too, for MSS clamping.
	Overhead uint8
	// HasProgram is set for a PFCP session. Only the fast path, which takes simple IPv4 packets, may then
	// act on the entry. The slow path matches every packet against the session's Program, its compiled PDRs.
	HasProgram bool
}

// Allows reports whether an uplink packet may have this source address, so that a UE cannot spoof another address.
func (e *Entry) Allows(source inet.Addr) bool {
	if source.Is4() {
		return source.Uint32() == e.UE4 && e.UE4 != 0
	}
	return source.Hi == e.UE6 && e.UE6 != 0
}

// Match is one of a session's lookup keys, and the FIB entry for the packets that have that key.
type Match struct {
	Key   keyhash.Key
	Entry Entry
	// Rule is the ID of the first PDR that has the key, or 0 if no PDR has it.
	Rule uint32
}
