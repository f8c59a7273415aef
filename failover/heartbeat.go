package failover

import "encoding/binary"

// HeartbeatSize is the size of a Heartbeat on the wire. Other data may follow it.
const HeartbeatSize = 9 * 8

// Heartbeat is the message that each node's forwarder sends to every peer at a fixed
// interval. It shows that the sender is alive, and carries its view of the cluster.
type Heartbeat struct {
	// Serving says that the sender wants traffic.
	Serving bool
	// Hears lists the peers whose frames reach the sender.
	Hears NodeSet
	// Uses lists the nodes that the sender steers traffic to.
	Uses NodeSet
	// Claims lists the failed peers for whose addresses the sender answers ARP and neighbour discovery.
	Claims NodeSet
	// Behind lists the nodes that are missing updates to their tables. A node
	// that has lost the control network can learn this in no other way.
	Behind NodeSet
	// Slots lists the slots (groups of sessions) for which the sender has every FIB entry.
	Slots SlotSet
}

// Append appends the encoded heartbeat, HeartbeatSize bytes, to b.
func (h Heartbeat) Append(b []byte) []byte {
	var flags uint64
	if h.Serving {
		flags = 1
	}
	for _, word := range [...]uint64{
		flags, uint64(h.Hears), uint64(h.Uses), uint64(h.Claims), uint64(h.Behind), h.Slots[0], h.Slots[1], h.Slots[2], h.Slots[3],
	} {
		b = binary.BigEndian.AppendUint64(b, word)
	}
	return b
}

// ParseHeartbeat decodes the heartbeat at the start of b. It reports false if b is too short.
func ParseHeartbeat(b []byte) (Heartbeat, bool) {
	if len(b) < HeartbeatSize {
		return Heartbeat{}, false
	}
	word := func(i int) uint64 { return binary.BigEndian.Uint64(b[8*i:]) }
	return Heartbeat{
		Serving: word(0)&1 != 0, Hears: NodeSet(word(1)), Uses: NodeSet(word(2)), Claims: NodeSet(word(3)), Behind: NodeSet(word(4)),
		Slots: SlotSet{word(5), word(6), word(7), word(8)},
	}, true
}
